//! The state file's bytes. This imports nothing of the daemon, so a fuzz target can include it.
//!
//! The file is a magic line, a big-endian 32-bit version, a protobuf body, and the 64-bit
//! fingerprint of all that. Later versions keep this frame, so that damage is told from age.

use std::net::SocketAddr;

use bytes::Bytes;
use peerlot_identity::{NodeId, fingerprint};
use prost::Message;

const MAGIC: &[u8] = b"peerlot state\n";
/// Raised only for a change that older releases must not ignore. New fields need no new version.
const VERSION: u32 = 1;

/// What a node remembers across restarts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// No record of this node has a higher sequence number.
    pub sequence: u64,
    /// Peers to rejoin through when the seeds are down.
    pub peers: Vec<(NodeId, Vec<SocketAddr>)>,
    /// Signed revocations, to be verified again when read.
    pub revocations: Vec<Bytes>,
    /// Whether the cluster was larger than the node's memory.
    pub sampling: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("{0}")]
    Corrupt(&'static str),
    #[error("a later release wrote it in format {0}, and this one reads format {VERSION}")]
    Newer(u32),
}

#[derive(Message)]
struct Body {
    #[prost(uint64, tag = "1")]
    sequence: u64,
    #[prost(message, repeated, tag = "2")]
    peers: Vec<Peer>,
    #[prost(bytes = "bytes", repeated, tag = "3")]
    revocations: Vec<Bytes>,
    #[prost(bool, tag = "4")]
    sampling: bool,
}

#[derive(Message)]
struct Peer {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(string, repeated, tag = "2")]
    addresses: Vec<String>,
}

impl State {
    pub fn encode(&self) -> Vec<u8> {
        let peer = |(id, addresses): &(NodeId, Vec<SocketAddr>)| Peer {
            id: id.as_bytes().to_vec(),
            addresses: addresses.iter().map(SocketAddr::to_string).collect(),
        };
        let body = Body {
            sequence: self.sequence,
            peers: self.peers.iter().map(peer).collect(),
            revocations: self.revocations.clone(),
            sampling: self.sampling,
        };
        frame(VERSION, &body.encode_to_vec())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        use DecodeError::{Corrupt, Newer};
        let (framed, checksum) = bytes.split_last_chunk().ok_or(Corrupt("it is cut short"))?;
        let (version, body) = framed
            .strip_prefix(MAGIC)
            .and_then(<[u8]>::split_first_chunk)
            .ok_or(Corrupt("it does not start as a state file does"))?;
        if fingerprint(framed) != u64::from_be_bytes(*checksum) {
            return Err(Corrupt("its checksum is wrong"));
        }
        let version = u32::from_be_bytes(*version);
        if version > VERSION {
            return Err(Newer(version));
        }
        let body = Body::decode(body).map_err(|_| Corrupt("its body does not decode"))?;
        let peer = |peer: Peer| {
            let id = NodeId::from_bytes(peer.id.try_into().ok()?);
            let addresses = peer.addresses.iter().map(|address| address.parse().ok());
            Some((id, addresses.collect::<Option<_>>()?))
        };
        let peers: Option<_> = body.peers.into_iter().map(peer).collect();
        Ok(Self {
            sequence: body.sequence,
            peers: peers.ok_or(Corrupt("a peer in it does not decode"))?,
            revocations: body.revocations,
            sampling: body.sampling,
        })
    }
}

/// Wraps any body with a right checksum, which also lets a fuzzer reach what lies behind it.
pub fn frame(version: u32, body: &[u8]) -> Vec<u8> {
    let mut bytes = [MAGIC, &version.to_be_bytes(), body].concat();
    bytes.extend(fingerprint(&bytes).to_be_bytes());
    bytes
}
