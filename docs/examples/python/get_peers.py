"""Prints random peers from a peerlot daemon.

Usage: get_peers.py [SOCKET [COUNT]]
"""

import sys

import grpc
from peerlot.v1.peer_service_pb2 import GetPeersRequest
from peerlot.v1.peer_service_pb2_grpc import PeerServiceStub


def main(socket: str = "/run/peerlot/api.sock", count: str = "3") -> None:
    with grpc.insecure_channel(f"unix:{socket}") as channel:
        request = GetPeersRequest(count=int(count))
        try:
            response = PeerServiceStub(channel).GetPeers(request, timeout=5)
        except grpc.RpcError as error:
            sys.exit(f"{socket}: {error.code().name}: {error.details()}")
    for peer in response.peers:
        print(peer.id[:8], peer.name, *peer.addresses, dict(peer.tags))


if __name__ == "__main__":
    main(*sys.argv[1:])
