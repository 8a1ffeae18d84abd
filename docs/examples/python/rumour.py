"""Spreads a rumour across a testnet, with peerlot choosing whom to tell.

Usage: rumour.py SOCKET...

Each socket gets a small application of its own, as each host would have. It publishes
its UDP port as a tag. Once it has heard the rumour, it tells one random peer a round.
"""

import os
import select
import socket
import sys
import time
from contextlib import ExitStack, closing

import grpc
from peerlot.v1.peer_pb2 import Peer
from peerlot.v1.peer_service_pb2 import GetPeersRequest, SetTagsRequest
from peerlot.v1.peer_service_pb2_grpc import PeerServiceStub
from peerlot.v1.status_pb2 import GetStatusRequest

RUMOUR = b"the cake is in the kitchen"
ROUND_SECONDS = 0.05
MAX_ROUNDS = 1200

# Tags the applications of this run, so that draws skip nodes that run none.
THIS_RUN = {"rumour": str(os.getpid())}


def host_of(peer: Peer) -> str:
    return peer.addresses[0].rpartition(":")[0].strip("[]")


class Application:
    def __init__(self, path: str) -> None:
        self.channel = grpc.insecure_channel(f"unix:{path}")
        self.daemon = PeerServiceStub(self.channel)
        node = self.daemon.GetStatus(GetStatusRequest()).node
        self.name = node.name
        self.rumour: bytes | None = None

        host = host_of(node)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.udp = socket.socket(family, socket.SOCK_DGRAM)
        self.udp.bind((host, 0))
        tags = THIS_RUN | {"rumour_port": str(self.udp.getsockname()[1])}
        self.daemon.SetTags(SetTagsRequest(set=tags))

    def tell(self) -> None:
        if self.rumour is None:
            return
        for peer in self.daemon.GetPeers(GetPeersRequest(count=1, tags=THIS_RUN)).peers:
            self.udp.sendto(self.rumour, (host_of(peer), int(peer.tags["rumour_port"])))

    def listen(self) -> str | None:
        """Returns the rumour if it has just arrived for the first time."""
        if self.rumour is not None or not select.select([self.udp], [], [], 0)[0]:
            return None
        self.rumour = self.udp.recv(512)
        return self.rumour.decode()

    def close(self) -> None:
        self.daemon.SetTags(SetTagsRequest(remove=["rumour", "rumour_port"]))
        self.channel.close()
        self.udp.close()


def spread(applications: list[Application]) -> None:
    applications[0].udp.sendto(RUMOUR, applications[0].udp.getsockname())
    for number in range(MAX_ROUNDS):
        for application in applications:
            if news := application.listen():
                print(f"round {number:2}  {application.name} heard {news!r}")
        if all(application.rumour for application in applications):
            print(f"All {len(applications)} nodes have heard the rumour.")
            return
        for application in applications:
            application.tell()
        time.sleep(ROUND_SECONDS)
    sys.exit("the rumour did not reach everyone")


def main(paths: list[str]) -> None:
    if not paths:
        sys.exit(__doc__)
    with ExitStack() as stack:
        spread([stack.enter_context(closing(Application(path))) for path in paths])


if __name__ == "__main__":
    main(sys.argv[1:])
