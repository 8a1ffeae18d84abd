//! One node's socket, for dialling and accepting.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use peerlot_identity::{Authority, Certificate, NodeId, NodeKey};
use quinn::{AsyncUdpSocket, ClientConfig, ConnectError, Connecting, Connection, ServerConfig};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::gate::Gate;
use crate::listener::{self, Arrival};
use crate::reset::ResetKey;
use crate::runtime::{Lease, LeasingRuntime};
use crate::socket::{Socket, canonical};
use crate::tls::{Identity, PeerVerifier};
use crate::visit::{self, Side};
use crate::{CloseReason, Link, LinkError, Refused, Visit, quic};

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
    pub(crate) on_visit: OnceLock<VisitHandler>,
    identity: Mutex<Arc<Identity>>,
    gate: Mutex<Gate>,
    reset_key: Arc<ResetKey>,
    socket: Arc<Socket>,
    local: SocketAddr,
    max_message_bytes: usize,
}

pub(crate) struct VisitHandler(pub(crate) Box<dyn Fn(Visit) + Send + Sync>);

impl std::fmt::Debug for VisitHandler {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("VisitHandler")
    }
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
            on_visit: OnceLock::new(),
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
        self.dial_through(&self.shared.quic, address, expected)
            .await
    }

    /// Like [`dial`](Self::dial), from a socket that lasts only as long as the link. A firewall that
    /// lets answers in takes a dial from the usual port for one, so only this shows that `address`
    /// is open. If no socket can be made, it uses the usual one.
    pub async fn dial_from_new_port(
        &self,
        address: SocketAddr,
        expected: Option<NodeId>,
    ) -> Result<Link, LinkError> {
        let shared = &self.shared;
        let mut local = shared.local;
        local.set_port(0);
        let quic = Socket::bind(local).and_then(|socket| {
            let (config, runtime) = (
                quic::endpoint(shared.reset_key.clone()),
                shared.runtime.clone(),
            );
            quinn::Endpoint::new_with_abstract_socket(config, None, Arc::new(socket), runtime)
        });
        let quic = quic.as_ref().unwrap_or(&shared.quic);
        self.dial_through(quic, address, expected).await
    }

    async fn dial_through(
        &self,
        quic: &quinn::Endpoint,
        address: SocketAddr,
        expected: Option<NodeId>,
    ) -> Result<Link, LinkError> {
        let shared = &self.shared;
        let remote = canonical(address);
        let peer_verifier = shared.peer_verifier(expected);
        let config = quic::client(
            peer_verifier.client_config(),
            shared.server.transport.clone(),
        );
        let (connecting, lease) = shared.connect(quic, remote, config)?;
        let handshake = complete(connecting, &peer_verifier, DIAL_TIMEOUT);
        let link = shared.link(handshake.await?, lease, &peer_verifier)?;
        let node = link.certificate().node();
        shared.gate().dialled(node, remote, Instant::now());
        Ok(link)
    }

    /// Connects to the issuer at `address`, showing no certificate.
    pub async fn visit(&self, address: SocketAddr) -> Result<Visit, LinkError> {
        let shared = &self.shared;
        let config = quic::client(visit::client_config(), shared.server.transport.clone());
        let (connecting, lease) = shared.connect(&shared.quic, canonical(address), config)?;
        Visit::connect(connecting, Side::Member { _lease: lease }).await
    }

    /// Takes visits from now on, and passes each to `handler`, which must not block. Only the first
    /// call has an effect.
    ///
    /// A visit lasts at most 10 s, and is rate-limited as a failed handshake is.
    pub fn take_visits(&self, handler: impl Fn(Visit) + Send + Sync + 'static) {
        let _ = self.shared.on_visit.set(VisitHandler(Box::new(handler)));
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

    pub(crate) fn caller_verifier(&self) -> Arc<PeerVerifier> {
        PeerVerifier::of_caller(self.identity().clone(), self.on_visit.get().is_some())
    }

    fn connect(
        &self,
        quic: &quinn::Endpoint,
        remote: SocketAddr,
        config: ClientConfig,
    ) -> Result<(Connecting, Lease), LinkError> {
        let local = self.local;
        let unreachable = LinkError::Unreachable { remote, local };
        if remote.is_ipv4() && local.is_ipv6() && !local.ip().is_unspecified() {
            return Err(unreachable);
        }
        // TLS wants a server name. It is neither sent nor checked.
        let connect = || quic.connect_with(config, remote, "peerlot");
        match self.runtime.lease(connect) {
            (Ok(connecting), lease) => Ok((connecting, lease)),
            (Err(ConnectError::InvalidRemoteAddress(_)), _) => Err(unreachable),
            (Err(_), _) => Err(LinkError::ClosedHere),
        }
    }

    /// A link needs both QUIC's success and the verifier's verdict.
    pub(crate) fn link(
        &self,
        connection: Connection,
        lease: Lease,
        peer_verifier: &PeerVerifier,
    ) -> Result<Link, LinkError> {
        let certificate = peer_verifier.verdict().ok_or(LinkError::KeyNotHeld)??;
        Ok(Link::new(
            connection,
            lease,
            certificate,
            self.max_message_bytes,
        ))
    }
}

/// Waits for a handshake. The verifier's reason for a refusal says more than QUIC's.
pub(crate) async fn complete(
    connecting: Connecting,
    peer_verifier: &PeerVerifier,
    time_limit: Duration,
) -> Result<Connection, LinkError> {
    match (
        timeout(time_limit, connecting).await,
        peer_verifier.verdict(),
    ) {
        (_, Some(Err(refusal))) => Err(refusal),
        (Err(_), _) => Err(LinkError::TimedOut),
        (Ok(outcome), _) => outcome.map_err(LinkError::from_quic),
    }
}

#[cfg(test)]
mod tests;
