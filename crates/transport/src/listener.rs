//! The task that takes incoming handshakes through the gate.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use quinn::{Connection, Incoming};
use tokio::sync::mpsc::Sender;
use tokio::sync::oneshot;

use crate::endpoint::{Shared, complete};
use crate::gate::{Denial, Ticket};
use crate::socket::canonical;
use crate::visit::{self, Side};
use crate::{CloseReason, Link, LinkError, Refused, Visit};

/// Enough for a slow path with several losses. A caller that stalls holds its place this long,
/// unless another needs it.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) type Arrival = Result<Link, Refused>;

/// Runs until the endpoint is closed, or every handle to it is dropped.
pub(crate) async fn run(shared: Arc<Shared>, arrivals: Sender<Arrival>) {
    let mut under_way: HashMap<u64, oneshot::Sender<()>> = HashMap::new();
    loop {
        let incoming = tokio::select! {
            incoming = shared.quic.accept() => incoming,
            () = arrivals.closed() => None,
        };
        let Some(incoming) = incoming else { return };
        let address = canonical(incoming.remote_address());
        let validated = incoming.remote_address_validated();
        let decision = shared.gate().admit(address, validated, Instant::now());
        match decision {
            Ok(ticket) => {
                if let Some(stalled) = ticket
                    .displaces
                    .and_then(|serial| under_way.remove(&serial))
                {
                    let _ = stalled.send(());
                }
                under_way.retain(|_, handshake| !handshake.is_closed());
                let (displace, displaced) = oneshot::channel();
                under_way.insert(ticket.serial, displace);
                tokio::spawn(handshake(
                    shared.clone(),
                    incoming,
                    ticket,
                    displaced,
                    arrivals.clone(),
                ));
            }
            Err(Denial::Validate) => {
                // This fails only for a validated address, and the error refuses it when dropped.
                let _ = incoming.retry();
            }
            // Silence makes an honest caller repeat its packet shortly, when there may be room.
            Err(Denial::Crowded) => {
                shared.overload_refusals.fetch_add(1, Relaxed);
                incoming.ignore();
            }
            Err(Denial::Failing) => {
                shared.overload_refusals.fetch_add(1, Relaxed);
                incoming.refuse();
            }
        }
        tokio::task::coop::consume_budget().await;
    }
}

async fn handshake(
    shared: Arc<Shared>,
    incoming: Incoming,
    ticket: Ticket,
    mut displaced: oneshot::Receiver<()>,
    arrivals: Sender<Arrival>,
) {
    let address = canonical(incoming.remote_address());
    let peer_verifier = shared.caller_verifier();
    let mut config = shared.server.clone();
    config.crypto = peer_verifier.server_config();
    let accept = || incoming.accept_with(Arc::new(config));
    let outcome = match shared.runtime.lease(accept) {
        (Ok(connecting), lease) => {
            let connected = tokio::select! {
                outcome = complete(connecting, &peer_verifier, HANDSHAKE_TIMEOUT) => outcome,
                () = gives_way(&mut displaced) => Err(LinkError::TimedOut),
            };
            match connected {
                Ok(connection) if visit::is_visit(&connection) => {
                    host(&shared, connection, displaced).await;
                    // Nobody has proved to be a member, so it counts as a failure.
                    shared.gate().finish(ticket, None, Instant::now());
                    return;
                }
                other => {
                    other.and_then(|connection| shared.link(connection, lease, &peer_verifier))
                }
            }
        }
        (Err(error), _) => Err(LinkError::from_quic(error)),
    };
    match outcome {
        Ok(link) => {
            // The ticket is held while we wait, so a slow reader leaves a bounded queue.
            let place = arrivals.reserve().await;
            let node = link.certificate().node();
            let keep = shared.gate().finish(ticket, Some(node), Instant::now());
            if !keep {
                shared.overload_refusals.fetch_add(1, Relaxed);
                link.close(CloseReason::Busy);
            } else if let Ok(place) = place {
                place.send(Ok(link));
            }
        }
        Err(error) => {
            shared.gate().finish(ticket, None, Instant::now());
            if arrivals.try_send(Err(Refused { address, error })).is_err() {
                shared.overload_refusals.fetch_add(1, Relaxed);
            }
        }
    }
}

/// Ends when the handshake's place is given to another, and never if the listener has stopped.
async fn gives_way(displaced: &mut oneshot::Receiver<()>) {
    if displaced.is_terminated() || displaced.await.is_err() {
        std::future::pending().await
    }
}

/// A visit keeps its place at the gate until it ends, so the gate bounds visits too.
async fn host(shared: &Shared, connection: Connection, mut displaced: oneshot::Receiver<()>) {
    let (place, given_up) = oneshot::channel();
    let visit = Visit::new(connection.clone(), Side::Issuer { _place: place });
    if let (Ok(visit), Some(handler)) = (visit, shared.on_visit.get()) {
        handler.0(visit);
    }
    tokio::select! {
        _ = tokio::time::timeout(visit::TIME_LIMIT, given_up) => {}
        () = gives_way(&mut displaced) => {}
    }
    connection.close(CloseReason::Busy.code(), b"");
}
