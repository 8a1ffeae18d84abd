"""A name server on loopback with one SRV record: name_server.py TARGET PORT."""

import socket
import struct
import sys

SRV = 33
HEADER_BYTES = 12


def reply_to(query: bytes, target: str, port: int) -> bytes:
    question = query[HEADER_BYTES : query.index(0, HEADER_BYTES) + 5]
    [kind] = struct.unpack("!H", question[-4:-2])
    if kind != SRV:
        return query[:2] + struct.pack("!5H", 0x8183, 1, 0, 0, 0) + question
    labels = (bytes([len(it)]) + it.encode() for it in [*target.split("."), ""])
    data = struct.pack("!3H", 0, 0, port) + b"".join(labels)
    record = struct.pack("!3HIH", 0xC000 | HEADER_BYTES, SRV, 1, 1, len(data)) + data
    return query[:2] + struct.pack("!5H", 0x8180, 1, 1, 0, 0) + question + record


def main() -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 53))
        while True:
            query, sender = server.recvfrom(512)
            server.sendto(reply_to(query, sys.argv[1], int(sys.argv[2])), sender)


if __name__ == "__main__":
    main()
