"""Spreads a rumour across a testnet, with peerlot choosing whom to tell.

Usage: rumour.py SOCKET...

Each socket gets a small application of its own, as each host would have. It offers its
UDP port as a service. Once it has heard the rumour, it tells one random peer a round.
"""

import select
import socket
import sys
import time
from contextlib import ExitStack

import peerlot

SERVICE = "rumour"
RUMOUR = b"the cake is in the kitchen"
ROUND_SECONDS = 0.05
MAX_ROUNDS = 1200


class Application:
    def __init__(self, client: peerlot.Client) -> None:
        self.client = client
        self.node = client.status().node
        self.rumour = b""

        family = socket.AF_INET6 if ":" in self.node.host else socket.AF_INET
        self.udp = socket.socket(family, socket.SOCK_DGRAM)
        self.udp.bind((self.node.host, 0))
        # Offered until the client closes or the process dies.
        client.register(SERVICE, self.udp.getsockname()[1])

    def tell(self) -> None:
        if not self.rumour:
            return
        try:
            for peer in self.client.draw(service=SERVICE):
                self.udp.sendto(self.rumour, (peer.host, peer.services[SERVICE]))
        except peerlot.UnavailableError as error:
            print(f"{self.node.name} skips a round: {error}", file=sys.stderr)

    def listen(self) -> str:
        """Returns the rumour if it has just arrived for the first time."""
        if self.rumour or not select.select([self.udp], [], [], 0)[0]:
            return ""
        self.rumour = self.udp.recv(512)
        return self.rumour.decode()


def spread(applications: list[Application]) -> None:
    applications[0].udp.sendto(RUMOUR, applications[0].udp.getsockname())
    for number in range(MAX_ROUNDS):
        for application in applications:
            if news := application.listen():
                print(f"round {number:2}  {application.node.name} heard {news!r}")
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
    try:
        with ExitStack() as stack:
            clients = [stack.enter_context(peerlot.Client(path)) for path in paths]
            spread([Application(client) for client in clients])
    except peerlot.Error as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(sys.argv[1:])
