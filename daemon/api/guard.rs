//! `require_healthy`: an error in place of a list that the node cannot vouch for.
//!
//! The gossip loop publishes its verdict with the peers, so a call only has to read it.

use std::sync::Arc;

use peerlot_proto::v1::WatchPeersResponse;
use tokio::sync::mpsc;
use tokio::time::sleep_until;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tonic::codegen::BoxStream;
use tonic::metadata::MetadataValue;

use super::health;
use super::shutdown::{raised, stopping};
use crate::handle::{Handle, Peers, Reliability, STALL_LIMIT};

/// Marks a refusal, since a daemon that is stopping also answers UNAVAILABLE.
const UNHEALTHY_KEY: &str = "peerlot-unhealthy";

/// The peers to answer from. Only with `require_healthy` can it fail, with UNAVAILABLE.
pub fn peers(handle: &Handle, require_healthy: bool) -> Result<Arc<Peers>, Status> {
    let peers = handle.peers.load_full();
    if !require_healthy {
        return Ok(peers);
    }
    check(handle, &peers)?;
    Ok(match &peers.reliability {
        Reliability::InDoubt(earlier) => earlier.clone(),
        _ => peers,
    })
}

fn check(handle: &Handle, peers: &Peers) -> Result<(), Status> {
    if let Some(problem) = health::stalled(&handle.status.load()) {
        return Err(refusal(&format!(
            "the node is failing: {}",
            problem.message
        )));
    }
    match &peers.reliability {
        Reliability::Unsound(cause) => Err(refusal(cause)),
        Reliability::Sound | Reliability::InDoubt(_) => Ok(()),
    }
}

fn refusal(cause: &str) -> Status {
    let mut status = Status::unavailable(cause);
    let mark = MetadataValue::from_static("1");
    status.metadata_mut().insert(UNHEALTHY_KEY, mark);
    status
}

/// Passes a watch's events on while the peers are sound, holds them back while they are in doubt, and ends
/// with an error once they are unsound.
pub fn watch(
    handle: Handle,
    open: impl FnOnce() -> Result<BoxStream<WatchPeersResponse>, Status>,
) -> Result<BoxStream<WatchPeersResponse>, Status> {
    let mut updates = handle.updates.subscribe();
    let outages = peers(&handle, true)?.outages;
    // Only now, or its snapshot could be from before the node was sound.
    let mut events = open()?;
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        let mut next = None;
        let end = loop {
            // This is at least as new as the event in hand.
            let peers = handle.peers.load_full();
            if let Err(status) = check(&handle, &peers) {
                break status;
            }
            // A slow reader must not be told later how the list drained.
            if peers.outages != outages {
                break refusal("the node was failing a moment ago");
            }
            let is_sound = matches!(peers.reliability, Reliability::Sound);
            drop(peers);
            if let Some(event) = next.take_if(|_| is_sound) {
                let _ = sender.send(Ok(event)).await;
                continue;
            }
            let stall = handle.status.load().published + STALL_LIMIT;
            tokio::select! {
                event = events.next(), if next.is_none() => match event {
                    Some(Ok(event)) => next = Some(event),
                    Some(Err(status)) => break status,
                    None => return,
                },
                _ = updates.recv() => {}
                () = sleep_until(stall.into()) => {}
                () = raised(handle.stopping.clone()) => break stopping(),
                () = sender.closed() => return,
            }
        };
        let _ = sender.send(Err(end)).await;
    });
    Ok(Box::pin(ReceiverStream::new(receiver)))
}

#[cfg(test)]
mod tests {
    use peerlot_gossip::ChangeKind;
    use tokio::task::yield_now;
    use tonic::Code;

    use super::*;
    use crate::api::testing::{Publisher, record, status};
    use crate::handle::Update;

    fn judge(node: &Publisher, reliability: Reliability, outages: u64) {
        let version = node.handle.peers.load().version + 1;
        node.handle.peers.store(Arc::new(Peers {
            version,
            reliability,
            outages,
            ..Peers::default()
        }));
        let changes = Vec::new();
        let _ = (node.handle.updates).send(Arc::new(Update { version, changes }));
    }

    /// A guarded watch, and a way to give it an event.
    fn watching(node: &Publisher) -> (impl Fn() + use<>, BoxStream<WatchPeersResponse>) {
        let (sender, receiver) = mpsc::channel(8);
        let events: BoxStream<_> = Box::pin(ReceiverStream::new(receiver));
        let send = move || sender.try_send(Ok(WatchPeersResponse::default())).unwrap();
        (send, watch(node.handle.clone(), || Ok(events)).unwrap())
    }

    #[test]
    fn only_a_guarded_call_gets_the_earlier_peers_in_doubt_and_then_the_cause() {
        let node = Publisher::new();
        node.publish(ChangeKind::Added, record(1, &[]));
        let held = |guarded| peers(&node.handle, guarded).map(|peers| peers.records.len());
        judge(
            &node,
            Reliability::InDoubt(node.handle.peers.load_full()),
            0,
        );
        assert_eq!((held(false).unwrap(), held(true).unwrap()), (0, 1));

        judge(&node, Reliability::Unsound("cut off".into()), 1);
        assert_eq!(held(false).unwrap(), 0);
        let error = held(true).unwrap_err();
        assert_eq!(
            (error.code(), error.message()),
            (Code::Unavailable, "cut off")
        );
    }

    #[test]
    fn a_stalled_loop_is_refused_whatever_it_last_said() {
        let (node, mut status) = (Publisher::new(), status());
        status.published -= STALL_LIMIT;
        node.handle.status.store(Arc::new(status));
        let error = peers(&node.handle, true).err().unwrap();
        assert!(error.message().contains("has not run"), "{error}");
    }

    #[tokio::test]
    async fn an_event_in_doubt_waits_for_the_verdict() {
        for (verdict, passes) in [
            (Reliability::Sound, true),
            (Reliability::Unsound("cut off".into()), false),
        ] {
            let node = Publisher::new();
            let (send, mut stream) = watching(&node);
            judge(&node, Reliability::InDoubt(Arc::default()), 0);
            send();
            for _ in 0..10 {
                yield_now().await;
            }
            judge(&node, verdict, u64::from(!passes));
            assert_eq!(stream.next().await.unwrap().is_ok(), passes);
        }
    }

    #[tokio::test]
    async fn a_watch_ends_for_an_outage_that_is_already_over() {
        let node = Publisher::new();
        let (send, mut stream) = watching(&node);
        send();
        judge(&node, Reliability::Sound, 1);
        let error = stream.next().await.unwrap().unwrap_err();
        assert!(error.metadata().contains_key(UNHEALTHY_KEY));
    }
}
