//! One node's socket, for dialling and accepting.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use peerlot_identity::{Authority, Certificate, NodeId, NodeKey};
use quinn::{AsyncUdpSocket, ConnectError, Connecting, ServerConfig};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::gate::Gate;
use crate::listener::{self, Arrival};
use crate::reset::ResetKey;
use crate::runtime::{Lease, LeasingRuntime};
use crate::socket::{Socket, canonical};
use crate::tls::{Identity, PeerVerifier};
use crate::{CloseReason, Link, LinkError, Refused, quic};

/// Covers six repeats of a first packet. Callers in a hurry drop the dial sooner.
const DIAL_TIMEOUT: Duration = Duration::from_secs(10);
/// The closes leave at once; this is only time to repeat one that was lost nearby.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(100);
/// Finished handshakes that wait for [`Endpoint::accept`].
const ARRIVALS_QUEUE: usize = 64;

/// Who this node is, and whom it trusts.
#[derive(Clone, Debug)]
pub struct Credentials {
    /// The node's private key.
    pub key: NodeKey,
    /// The certificate for that key.
    pub certificate: Certificate,
    /// The authorities whose members may connect.
    pub authorities: Vec<Authority>,
}

/// What may differ from one endpoint to another.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Whether to send with segmentation offload, which some drivers get wrong.
    pub offload: bool,
    /// The largest message to send or receive.
    pub max_message_bytes: usize,
}

/// A UDP socket that makes and accepts [`Link`]s. Clones share it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    shared: Arc<Shared>,
    arrivals: Arc<tokio::sync::Mutex<mpsc::Receiver<Arrival>>>,
}

/// What the handles and the listener's tasks have in common.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) quic: quinn::Endpoint,
    pub(crate) server: ServerConfig,
    pub(crate) runtime: Arc<LeasingRuntime>,
    pub(crate) overload_refusals: AtomicU64,
    identity: Mutex<Arc<Identity>>,
    gate: Mutex<Gate>,
    reset_key: Arc<ResetKey>,
    socket: Arc<Socket>,
    local: SocketAddr,
    max_message_bytes: usize,
}

impl Endpoint {
    /// Starts listening. `[::]` serves IPv4 too. Call it inside a tokio runtime.
    pub fn bind(
        address: SocketAddr,
        credentials: Credentials,
        options: Options,
    ) -> io::Result<Self> {
        let socket = Arc::new(Socket::bind(canonical(address))?);
        let local = socket.local_addr()?;
        let reset_key = Arc::new(ResetKey::new(credentials.key.clone(), local));
        let config = quic::endpoint(reset_key.clone());
        let identity = Arc::new(Identity::new(credentials));
        // A template: each handshake replaces the TLS part with one that has its own verifier.
        let tls = PeerVerifier::new(identity.clone(), None).server_config();
        let server = quic::server(tls, quic::transport(options.offload));
        let runtime = Arc::new(LeasingRuntime::default());
        let quic = quinn::Endpoint::new_with_abstract_socket(
            config,
            Some(server.clone()),
            socket.clone(),
            runtime.clone(),
        )?;
        let shared = Arc::new(Shared {
            quic,
            server,
            runtime,
            overload_refusals: AtomicU64::new(0),
            identity: Mutex::new(identity),
            gate: Mutex::new(Gate::new(Instant::now())),
            reset_key,
            socket,
            local,
            max_message_bytes: options.max_message_bytes,
        });
        let (sender, receiver) = mpsc::channel(ARRIVALS_QUEUE);
        tokio::spawn(listener::run(shared.clone(), sender));
        let arrivals = Arc::new(receiver.into());
        Ok(Self { shared, arrivals })
    }

    /// The address that it listens on, with the real port if port 0 was asked for.
    pub fn local_addr(&self) -> SocketAddr {
        self.shared.local
    }

    /// Uses other credentials for handshakes from now on. Open links stay open.
    pub fn set_credentials(&self, credentials: Credentials) {
        *self.shared.identity() = Arc::new(Identity::new(credentials));
    }

    /// Names the addresses that tell this host from another with the same key. Call it again when
    /// they change.
    ///
    /// An endpoint that restarts with the same ones can tell its old peers at once that their links
    /// are gone. On a wildcard address it cannot do so without them.
    pub fn set_host_addresses(&self, addresses: &[SocketAddr]) {
        self.shared.reset_key.set_addresses(addresses);
    }

    /// Connects to the member at `address`, which must be `expected` if that is given.
    /// Dropping the future ends the attempt.
    ///
    /// In TLS 1.3 the dialler finishes first. So if the peer refuses our certificate this still
    /// succeeds, and [`Link::receive`] reports [`LinkError::Rejected`] a round trip later.
    pub async fn dial(
        &self,
        address: SocketAddr,
        expected: Option<NodeId>,
    ) -> Result<Link, LinkError> {
        let shared = &self.shared;
        let (remote, local) = (canonical(address), shared.local);
        let unreachable = LinkError::Unreachable { remote, local };
        if remote.is_ipv4() && local.is_ipv6() && !local.ip().is_unspecified() {
            return Err(unreachable);
        }
        let peer_verifier = shared.peer_verifier(expected);
        let config = quic::client(
            peer_verifier.client_config(),
            shared.server.transport.clone(),
        );
        // TLS wants a server name. It is neither sent nor checked.
        let connect = || shared.quic.connect_with(config, remote, "peerlot");
        let (connecting, lease) = shared.runtime.lease(connect);
        let connecting = connecting.map_err(|error| match error {
            ConnectError::InvalidRemoteAddress(_) => unreachable,
            _ => LinkError::ClosedHere,
        })?;
        let handshake = shared.complete(connecting, lease, &peer_verifier, DIAL_TIMEOUT);
        let link = handshake.await?;
        let node = link.certificate().node();
        shared.gate().dialled(node, remote, Instant::now());
        Ok(link)
    }

    /// The next incoming handshake to end, well or badly, or `None` once the endpoint is closed.
    /// Handshakes run in the background, and dropping the future loses none.
    pub async fn accept(&self) -> Option<Result<Link, Refused>> {
        self.arrivals.lock().await.recv().await
    }

    /// Incoming attempts turned away under load, which [`accept`](Self::accept) does not report.
    pub fn overload_refusals(&self) -> u64 {
        self.shared.overload_refusals.load(Relaxed)
    }

    /// Sends that were dropped because the kernel had no room for them.
    pub fn dropped_sends(&self) -> u64 {
        self.shared.socket.dropped()
    }

    /// Bytes of UDP payload sent and received so far.
    pub fn traffic(&self) -> (u64, u64) {
        self.shared.socket.traffic()
    }

    /// Closes every link as [`CloseReason::Leaving`], and waits up to 100 ms for that to be sent.
    /// [`Link::drain`] first, where a last message matters.
    pub async fn close(&self) {
        self.shared.quic.close(CloseReason::Leaving.code(), b"");
        let _ = timeout(CLOSE_TIMEOUT, self.shared.quic.wait_idle()).await;
    }
}

impl Shared {
    pub(crate) fn gate(&self) -> MutexGuard<'_, Gate> {
        self.gate.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn identity(&self) -> MutexGuard<'_, Arc<Identity>> {
        self.identity.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn peer_verifier(&self, expected: Option<NodeId>) -> Arc<PeerVerifier> {
        PeerVerifier::new(self.identity().clone(), expected)
    }

    /// Waits for a handshake. A link needs both QUIC's success and the verifier's verdict.
    pub(crate) async fn complete(
        &self,
        connecting: Connecting,
        lease: Lease,
        peer_verifier: &PeerVerifier,
        time_limit: Duration,
    ) -> Result<Link, LinkError> {
        match (
            timeout(time_limit, connecting).await,
            peer_verifier.verdict(),
        ) {
            (_, Some(Err(refusal))) => Err(refusal),
            (Err(_), _) => Err(LinkError::TimedOut),
            (Ok(Err(error)), _) => Err(LinkError::from_quic(error)),
            (Ok(Ok(_)), None) => Err(LinkError::KeyNotHeld),
            (Ok(Ok(connection)), Some(Ok(certificate))) => {
                let limit = self.max_message_bytes;
                Ok(Link::new(connection, lease, certificate, limit))
            }
        }
    }
}

#[cfg(test)]
mod tests;
