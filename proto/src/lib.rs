//! Types and gRPC stubs of the peerlot local API, generated from the `.proto` files beside them.
//!
//! Applications usually want the `peerlot-client` crate instead. Messages gain fields over time, so
//! build them with `..Default::default()`.

/// The `peerlot.v1` package.
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/peerlot.v1.rs"));
}

/// The encoded `FileDescriptorSet` of [`v1`], for gRPC reflection.
pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
