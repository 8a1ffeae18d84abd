//! The API's listeners and the thread that serves them.

use std::net::{self, SocketAddr};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::timeout;

use super::accept::accepted;
use super::client_stream::ClientStream;
use super::limits::{Caller, User};
use super::quota::Quota;
use super::router::Router;
use super::shutdown::raised;
use super::socket::{self, BoundSocket, SocketListener};
use super::stats::Stats;
use super::{connection, dns};
use crate::handle::Handle;
use crate::metrics;
use crate::settings::Settings;

/// How long replies in flight get at shutdown. A client that is not reading is then cut off.
const DRAIN_TIME: Duration = Duration::from_millis(300);

/// Sockets that are bound but not yet served, so that a bad address stops the daemon before it
/// has told the cluster anything.
pub struct Listeners {
    socket: BoundSocket,
    tcp: Option<net::TcpListener>,
    metrics: Option<net::TcpListener>,
    dns: Option<dns::Sockets>,
}

impl Listeners {
    pub fn bind(settings: &Settings) -> Result<Self> {
        let path = &settings.api.socket;
        let socket = socket::bind(path)
            .with_context(|| format!("cannot listen on {} (api.socket)", path.display()))?;
        let bind_dns = |address| {
            dns::Sockets::bind(address)
                .with_context(|| format!("cannot listen on {address} (dns.listen)"))
        };
        Ok(Self {
            socket,
            tcp: bind_tcp(settings.api.listen, "api.listen")?,
            metrics: bind_tcp(settings.metrics.listen, "metrics.listen")?,
            dns: settings.dns.listen.map(bind_dns).transpose()?,
        })
    }

    /// Starts the API thread.
    pub fn serve(self, handle: Handle) -> Result<Server> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .context("cannot start the API's runtime")?;
        let (stats, anonymous) = (Arc::new(Stats::new()), Quota::new(Caller::Anonymous));
        let (socket, tcp, metrics) = {
            let _context = runtime.enter();
            if let Some(sockets) = self.dns {
                sockets.spawn(handle.clone(), stats.clone(), anonymous.clone())?;
            }
            (
                SocketListener::new(self.socket)?,
                self.tcp.map(TcpListener::from_std).transpose()?,
                self.metrics.map(TcpListener::from_std).transpose()?,
            )
        };

        let stop = watch::Sender::new(false);
        let signal = stop.clone();
        let until_drained = async move {
            let router = Router::new(handle.clone(), stats.clone());
            tokio::spawn(accept_socket(socket, router.clone(), signal.subscribe()));
            if let Some(tcp) = tcp {
                tokio::spawn(accept_tcp(
                    tcp,
                    anonymous,
                    router.clone(),
                    signal.subscribe(),
                ));
            }
            if let Some(port) = metrics {
                tokio::spawn(metrics::serve(port, handle, stats));
            }
            raised(signal.subscribe()).await;
            // Every listener and connection holds a receiver until it is done.
            let _ = timeout(DRAIN_TIME, signal.closed()).await;
        };
        let thread = thread::Builder::new()
            .name("api".to_owned())
            .spawn(move || runtime.block_on(until_drained))
            .context("cannot start the API's thread")?;
        Ok(Server { stop, thread })
    }
}

/// The running API.
pub struct Server {
    stop: watch::Sender<bool>,
    thread: thread::JoinHandle<()>,
}

impl Server {
    /// Removes the socket, lets replies in flight out, and ends the API thread.
    pub fn stop(self) {
        self.stop.send_replace(true);
        if self.thread.join().is_err() {
            tracing::error!("the API thread panicked");
        }
    }
}

fn bind_tcp(address: Option<SocketAddr>, setting: &str) -> Result<Option<net::TcpListener>> {
    let Some(address) = address else {
        return Ok(None);
    };
    let listener = net::TcpListener::bind(address)
        .with_context(|| format!("cannot listen on {address} ({setting})"))?;
    listener.set_nonblocking(true)?;
    tracing::info!(address = %listener.local_addr()?, setting, "listening on TCP");
    Ok(Some(listener))
}

async fn accept_socket(
    mut listener: SocketListener,
    router: Arc<Router>,
    stop: watch::Receiver<bool>,
) {
    let daemon_user = rustix::process::geteuid().as_raw();
    let (admins, members) = (Quota::new(Caller::Admin), Quota::new(Caller::Member));
    loop {
        let result = tokio::select! {
            result = listener.accept() => result,
            () = raised(stop.clone()) => return,
        };
        if let Some(stream) = accepted(result).await {
            let user = stream.peer_cred().ok().map(|credentials| credentials.uid());
            let quota = match Caller::on_socket(user, daemon_user) {
                Caller::Admin => &admins,
                _ => &members,
            };
            connection::spawn(
                ClientStream::unix(stream),
                user.map(User),
                quota,
                &router,
                &stop,
            );
        }
    }
}

async fn accept_tcp(
    listener: TcpListener,
    quota: Arc<Quota>,
    router: Arc<Router>,
    stop: watch::Receiver<bool>,
) {
    loop {
        let result = tokio::select! {
            result = listener.accept() => result,
            () = raised(stop.clone()) => return,
        };
        if let Some(stream) = accepted(result).await {
            connection::spawn(ClientStream::tcp(stream), None, &quota, &router, &stop);
        }
    }
}
