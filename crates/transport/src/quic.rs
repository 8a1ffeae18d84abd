//! QUIC settings for many small, mostly idle links.

use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    ClientConfig, ConnectionId, ConnectionIdGenerator, EndpointConfig, NoneTokenStore,
    ServerConfig, TransportConfig, VarInt,
};
use ring::rand::SystemRandom;

use crate::reset::ResetKey;

/// The least that QUIC allows. It fits a 1,280-byte VPN, and needs no probing.
const PACKET_BYTES: u16 = 1200;
/// Messages under way on one link, in each direction.
pub(crate) const MAX_STREAMS: u32 = 4;
/// Unread bytes of one message. A whole sample of 1,024 records then takes 8 round trips.
const STREAM_WINDOW: u32 = 32 * 1024;
/// Bytes of datagrams queued on one link in each direction; past that the oldest are dropped.
const DATAGRAM_BUFFER: usize = 32 * 1024;
/// There are no keep-alives, so a link that nobody uses costs no traffic and ends after this.
const IDLE_TIMEOUT_MS: u32 = 120_000;
/// A lost first packet is repeated after three times this, not after QUIC's usual second.
const INITIAL_RTT: Duration = Duration::from_millis(50);
/// Out-of-order handshake bytes: room for the largest certificate several times over.
const HANDSHAKE_BUFFER: usize = 4096;
/// First packets not yet seen by the gate: more than a testnet sends when it starts at once.
const MAX_UNSEEN_DIALS: usize = 512;
/// At most 200 resets a second, so a restarted node soon reaches all its old peers.
const RESET_INTERVAL: Duration = Duration::from_millis(5);
/// Every packet carries one, and a node has a few thousand at most.
const CONNECTION_ID_BYTES: usize = 4;

pub(crate) fn transport(offload: bool) -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(0u32.into())
        .max_concurrent_uni_streams(MAX_STREAMS.into())
        .stream_receive_window(STREAM_WINDOW.into())
        // Streams are read in order, so later ones must not be able to use up the first's room.
        .receive_window((MAX_STREAMS * STREAM_WINDOW).into())
        .send_window((MAX_STREAMS * STREAM_WINDOW).into())
        .send_fairness(false)
        .datagram_receive_buffer_size(Some(DATAGRAM_BUFFER))
        .datagram_send_buffer_size(DATAGRAM_BUFFER)
        .crypto_buffer_size(HANDSHAKE_BUFFER)
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .initial_rtt(INITIAL_RTT)
        .initial_mtu(PACKET_BYTES)
        .mtu_discovery_config(None)
        .enable_segmentation_offload(offload);
    Arc::new(config)
}

pub(crate) fn endpoint(reset_key: Arc<ResetKey>) -> EndpointConfig {
    let mut config = EndpointConfig::new(reset_key);
    config
        .cid_generator(|| Box::new(ShortIds))
        .min_reset_interval(RESET_INTERVAL)
        .max_udp_payload_size(PACKET_BYTES)
        .expect("QUIC allows packets of 1,200 bytes");
    config
}

pub(crate) fn server(tls: Arc<QuicServerConfig>, transport: Arc<TransportConfig>) -> ServerConfig {
    let mut config = ServerConfig::with_crypto(tls);
    config
        .transport_config(transport)
        .migration(false)
        .max_incoming(MAX_UNSEEN_DIALS)
        .incoming_buffer_size(2 * u64::from(PACKET_BYTES));
    config.validation_token.sent(0);
    config
}

pub(crate) fn client(tls: Arc<QuicClientConfig>, transport: Arc<TransportConfig>) -> ClientConfig {
    let mut config = ClientConfig::new(tls);
    config
        .transport_config(transport)
        .token_store(Arc::new(NoneTokenStore));
    config
}

struct ShortIds;

impl ConnectionIdGenerator for ShortIds {
    fn generate_cid(&mut self) -> ConnectionId {
        let random = ring::rand::generate::<[u8; CONNECTION_ID_BYTES]>(&SystemRandom::new());
        ConnectionId::new(&random.expect("the kernel has randomness").expose())
    }

    fn cid_len(&self) -> usize {
        CONNECTION_ID_BYTES
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
