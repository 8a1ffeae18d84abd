"""Offers an HTTP service called "hello", and calls a random peer's once a second.

Usage: hello.py [SOCKET]

Run it beside two or more nodes. The Go example offers the same service.
"""

import sys
import threading
import time
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socket import AF_INET, AF_INET6

import peerlot


def serve(node: peerlot.Peer) -> int:
    """Starts a web server on the node's address, and returns its port."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.end_headers()
            self.wfile.write(f"hello from {node.name}".encode())

    class Server(ThreadingHTTPServer):
        address_family = AF_INET6 if ":" in node.host else AF_INET

    server = Server((node.host, 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return server.server_port


def call_a_peer(client: peerlot.Client) -> str:
    peers = client.draw(service="hello")
    if not peers:
        return "no peer offers hello yet"
    connection = HTTPConnection(peers[0].endpoint, timeout=5)
    connection.request("GET", "/")
    with connection.getresponse() as response:
        return f"{peers[0].endpoint} says {response.read(100).decode('utf-8', 'replace')!r}"


def main(socket: str = "") -> None:
    client = peerlot.Client(socket or None)
    with client, client.register("hello", serve(client.status().node)):
        while True:
            try:
                print(call_a_peer(client), flush=True)
            except (peerlot.UnavailableError, OSError, HTTPException) as error:
                print(error, file=sys.stderr)
            time.sleep(1)


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            main(*sys.argv[1:])
    except peerlot.Error as error:
        sys.exit(str(error))
