"""The API's methods and messages.

They are built from descriptors.binpb, which `write-descriptors` compiles. Unlike generated code,
that suits any release of protobuf. They have a descriptor pool of their own, so that a program can
also load stubs that it generated, from any release's files.
"""

from __future__ import annotations

from importlib import resources
from typing import Any

from google.protobuf import descriptor_pb2, message_factory

from ._errors import InvalidRequestError

_FILES = descriptor_pb2.FileDescriptorSet.FromString(
    resources.files("peerlot").joinpath("descriptors.binpb").read_bytes()
)
_MESSAGES = message_factory.GetMessages(_FILES.file)


class Method:
    """A gRPC method, with the classes of its messages."""

    def __init__(self, service: str, name: str) -> None:
        self.path = f"/peerlot.v1.{service}/{name}"
        self._request = _MESSAGES[f"peerlot.v1.{name}Request"]
        self._response = _MESSAGES[f"peerlot.v1.{name}Response"]

    def encode(self, **fields: object) -> bytes:
        """Makes a request. A field that is None stays unset."""
        request = self._request()
        for name, value in fields.items():
            # One at a time, since protobuf's errors do not name the field.
            try:
                request.MergeFrom(self._request(**{name: value}))
            except (TypeError, ValueError) as error:
                raise InvalidRequestError(f"bad value for {name}: {error}") from None
        return request.SerializeToString()

    def decode(self, response: bytes) -> Any:
        return self._response.FromString(response)


GET_PEERS = Method("PeerService", "GetPeers")
GET_STATUS = Method("PeerService", "GetStatus")
LIST_PEERS = Method("PeerService", "ListPeers")
WATCH_PEERS = Method("PeerService", "WatchPeers")
WATCH_MATCHING_PEERS = Method("WatchService", "WatchMatchingPeers")
REGISTER = Method("RegistryService", "Register")
