//! Types and gRPC stubs of the peerlot local API.
