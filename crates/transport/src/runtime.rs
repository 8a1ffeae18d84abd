//! Runs quinn's tasks on tokio, and stops those of connections that nobody holds.
//!
//! QUIC keeps a closed connection for three probe timeouts, and a peer can stretch those to
//! minutes by delaying its acknowledgements. So each connection's task is tied to a [`Lease`],
//! and is dropped with all its memory soon after the lease is.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime};
use tokio::sync::oneshot;

/// Long enough to repeat a lost close across an ocean. Later packets get a stateless reset.
const LINGER: Duration = Duration::from_secs(1);

/// Keeps one connection's task alive.
#[derive(Debug)]
pub(crate) struct Lease {
    _held: oneshot::Sender<()>,
}

#[derive(Debug, Default)]
pub(crate) struct LeasingRuntime {
    /// Held while a connection starts, so that two threads cannot swap their leases.
    starting: Mutex<()>,
    next: Mutex<Option<oneshot::Receiver<()>>>,
}

impl LeasingRuntime {
    /// Calls `start`, and ties the task that it spawns to the returned lease.
    pub(crate) fn lease<T>(&self, start: impl FnOnce() -> T) -> (T, Lease) {
        let _starting = self.starting.lock();
        let (held, released) = oneshot::channel();
        self.replace_next(Some(released));
        let started = start();
        self.replace_next(None);
        (started, Lease { _held: held })
    }

    fn replace_next(&self, with: Option<oneshot::Receiver<()>>) -> Option<oneshot::Receiver<()>> {
        let mut next = self.next.lock().unwrap_or_else(PoisonError::into_inner);
        std::mem::replace(&mut next, with)
    }
}

impl Runtime for LeasingRuntime {
    fn spawn(&self, task: Pin<Box<dyn Future<Output = ()> + Send>>) {
        let Some(released) = self.replace_next(None) else {
            return TokioRuntime.spawn(task);
        };
        let lease_expired = async {
            let _ = released.await;
            tokio::time::sleep(LINGER).await;
        };
        tokio::spawn(async {
            tokio::select! {
                biased;
                () = task => {}
                () = lease_expired => {}
            }
        });
    }

    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(deadline)
    }

    fn wrap_udp_socket(&self, socket: std::net::UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}
