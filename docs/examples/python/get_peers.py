"""Prints random peers from a peerlot daemon.

Usage: get_peers.py [SOCKET [COUNT]]
"""

import sys

import peerlot


def main(socket: str = "", count: str = "3") -> None:
    try:
        with peerlot.Client(socket or None) as client:
            peers = client.draw(int(count))
    except peerlot.Error as error:
        sys.exit(str(error))
    for peer in peers:
        print(peer.id[:8], peer.name, *peer.addresses, peer.tags)


if __name__ == "__main__":
    main(*sys.argv[1:])
