//! A short connection between an issuer and a node that may have no certificate yet.
//!
//! It shares the gossip port, under an ALPN of its own. TLS authenticates neither side of it, so
//! each must prove itself by signing [`Visit::binding`] before it is believed or told a secret.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::{HandshakeData, QuicClientConfig};
use quinn::{Connecting, Connection, ReadError, ReadToEndError, WriteError};
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::version::TLS13;
use rustls::{DigitallySignedStruct, Error, SignatureScheme};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::runtime::Lease;
use crate::socket::canonical;
use crate::{CloseReason, LinkError, quic, tls};

const EXPORTER_LABEL: &[u8] = b"EXPORTER-peerlot-enrolment";
/// Room for dozens of authorities, and little for a stranger to make us hold.
const MAX_MESSAGE_BYTES: usize = 8192;
/// For each step at the visitor, and for the whole visit at the issuer, whose disk may be slow.
pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(10);
/// The close leaves at once. This only gives the socket's task its turn.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(20);

/// An encrypted connection to or from a stranger, for a few small messages.
#[derive(Debug)]
pub struct Visit {
    connection: Connection,
    binding: [u8; 32],
    side: Side,
}

/// What lasts as long as the visit.
#[derive(Debug)]
pub(crate) enum Side {
    /// Dropping it frees the visitor's place at the gate.
    Issuer {
        _place: oneshot::Sender<()>,
    },
    Member {
        _lease: Lease,
    },
    Newcomer {
        socket: quinn::Endpoint,
    },
}

pub(crate) fn is_visit(connection: &Connection) -> bool {
    let data = connection.handshake_data();
    let data = data.and_then(|data| data.downcast::<HandshakeData>().ok());
    data.is_some_and(|data| data.protocol.as_deref() == Some(tls::VISIT_ALPN))
}

impl Visit {
    pub(crate) fn new(connection: Connection, side: Side) -> Result<Self, LinkError> {
        let mut binding = [0; 32];
        let exported = connection.export_keying_material(&mut binding, EXPORTER_LABEL, b"");
        exported.map_err(|_| LinkError::Protocol("TLS exports no keys".to_owned()))?;
        Ok(Self {
            connection,
            binding,
            side,
        })
    }

    pub(crate) async fn connect(connecting: Connecting, side: Side) -> Result<Self, LinkError> {
        let connected = timeout(TIME_LIMIT, connecting).await;
        let connected = connected.map_err(|_| LinkError::TimedOut)?;
        Self::new(connected.map_err(LinkError::from_quic)?, side)
    }

    /// Visits the issuer at `address` from any free port, for a node that has no endpoint yet.
    pub async fn from_new_socket(address: SocketAddr) -> Result<Self, LinkError> {
        let remote = canonical(address);
        let any: IpAddr = match remote {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let local = SocketAddr::new(any, 0);
        let unreachable = || LinkError::Unreachable { remote, local };
        let socket = quinn::Endpoint::client(local).map_err(|_| unreachable())?;
        let config = quic::client(client_config(), quic::transport(false));
        let connecting = socket.connect_with(config, remote, "peerlot");
        Self::connect(
            connecting.map_err(|_| unreachable())?,
            Side::Newcomer { socket },
        )
        .await
    }

    /// The same on both sides of this connection, and on no other. Whoever sits in the middle has
    /// two connections, and so cannot pass a signature of it on.
    pub fn binding(&self) -> [u8; 32] {
        self.binding
    }

    /// The other side's address, never in IPv4-mapped form.
    pub fn remote(&self) -> SocketAddr {
        canonical(self.connection.remote_address())
    }

    /// Queues a message.
    pub async fn send(&self, message: &[u8]) -> Result<(), LinkError> {
        let write = async {
            let opened = self.connection.open_uni().await;
            // Dropping the stream finishes it.
            match opened
                .map_err(LinkError::from_quic)?
                .write_all(message)
                .await
            {
                Ok(()) => Ok(()),
                Err(WriteError::ConnectionLost(error)) => Err(LinkError::from_quic(error)),
                Err(other) => Err(LinkError::Protocol(other.to_string())),
            }
        };
        timeout(TIME_LIMIT, write)
            .await
            .unwrap_or(Err(LinkError::TimedOut))
    }

    /// The next message, which has at most 8,192 bytes.
    pub async fn receive(&self) -> Result<Vec<u8>, LinkError> {
        let limit = MAX_MESSAGE_BYTES;
        let read = async {
            let accepted = self.connection.accept_uni().await;
            let message = accepted
                .map_err(LinkError::from_quic)?
                .read_to_end(limit)
                .await;
            message.map_err(|error| match error {
                ReadToEndError::TooLong => LinkError::TooLarge { limit },
                ReadToEndError::Read(ReadError::ConnectionLost(it)) => LinkError::from_quic(it),
                ReadToEndError::Read(other) => LinkError::Protocol(other.to_string()),
            })
        };
        timeout(TIME_LIMIT, read)
            .await
            .unwrap_or(Err(LinkError::TimedOut))
    }

    /// Waits until either side has closed it.
    pub async fn ended(&self) {
        self.connection.closed().await;
    }

    /// Closes it, so that the issuer need not wait to find the visitor gone.
    pub async fn close(self) {
        self.connection.close(CloseReason::Done.code(), b"");
        if let Side::Newcomer { socket } = &self.side {
            let _ = timeout(CLOSE_TIMEOUT, socket.wait_idle()).await;
        }
    }
}

pub(crate) fn client_config() -> Arc<QuicClientConfig> {
    Arc::new(anonymous_tls().try_into().expect(tls::SUITES_FIT))
}

pub(crate) fn anonymous_tls() -> rustls::ClientConfig {
    let mut config = rustls::ClientConfig::builder_with_provider(tls::provider())
        .with_protocol_versions(&[&TLS13])
        .expect(tls::SUITES_FIT)
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Unjudged))
        .with_no_client_auth();
    config.alpn_protocols = vec![tls::VISIT_ALPN.to_vec()];
    config.enable_sni = false;
    config.resumption = Resumption::disabled();
    config
}

/// The issuer's TLS certificate shows only that it is a member, which any liar is too.
#[derive(Debug)]
struct Unjudged;

impl ServerCertVerifier for Unjudged {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
