//! Watches and StreamSamples.
//!
//! Each stream is a task that writes into a short channel, which the connection drains as the
//! caller's flow control allows. A caller that stalls therefore stalls only its own task.

use std::collections::HashSet;
use std::time::Duration;

use peerlot_identity::NodeId;
use peerlot_proto::v1::watch_peers_response::Event;
use peerlot_proto::v1::{
    Change, Peer, Snapshot, StreamSamplesRequest, StreamSamplesResponse, WatchMatchingPeersRequest,
    WatchPeersResponse,
};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use tonic::codegen::BoxStream;

use super::convert;
use super::draw::Filter;
use super::shutdown::{raised, stopping};
use crate::handle::{Handle, Peers};

/// Messages that wait for the connection: enough to share a write, and too few to grow stale.
const QUEUE: usize = 4;

/// Where a stream's task writes.
pub struct Outlet<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Outlet<T> {
    pub async fn send(&self, message: T) -> Result<(), Status> {
        let sent = self.0.send(Ok(message)).await;
        sent.map_err(|_| Status::cancelled("the caller has gone"))
    }
}

/// Runs `produce` until it is done, the caller has gone or the daemon stops.
pub fn spawn<T, F>(handle: Handle, produce: impl FnOnce(Handle, Outlet<T>) -> F) -> BoxStream<T>
where
    T: Send + 'static,
    F: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(QUEUE);
    let stopped = raised(handle.stopping.clone());
    let produced = produce(handle, Outlet(sender.clone()));
    tokio::spawn(async move {
        let end = tokio::select! {
            end = produced => end,
            () = stopped => Err(stopping()),
            () = sender.closed() => return,
        };
        if let Err(status) = end {
            let _ = sender.send(Err(status)).await;
        }
    });
    Box::pin(ReceiverStream::new(receiver))
}

/// The peers as one watch sees them through its filter.
struct View {
    filter: Filter,
    /// Those that the caller takes to be served. Without a filter there is no need to know.
    shown: HashSet<NodeId>,
}

impl View {
    fn snapshot(&mut self, held: &Peers) -> Vec<Peer> {
        let matching = held.records.iter().filter(|it| self.filter.matches(it));
        if !self.filter.matches_all() {
            self.shown = matching.clone().map(|record| record.id()).collect();
        }
        convert::listing(matching, &held.hidden, self.filter.service())
    }

    /// What to tell the caller of a change, if anything.
    fn change(&mut self, change: &peerlot_gossip::Change) -> Option<Change> {
        let (id, matches) = (change.record.id(), self.filter.matches(&change.record));
        let was_shown = self.shown.remove(&id);
        if !matches && !was_shown {
            return None;
        }
        let mut change = convert::change(change, self.filter.service());
        change.served &= matches;
        if change.served && !self.filter.matches_all() {
            self.shown.insert(id);
        }
        Some(change)
    }
}

pub fn watch(
    handle: Handle,
    request: WatchMatchingPeersRequest,
) -> Result<BoxStream<WatchPeersResponse>, Status> {
    let mut view = View {
        filter: Filter::new(request.tags, &[])?.offering(&request.service)?,
        shown: HashSet::new(),
    };
    let message = |event| WatchPeersResponse { event: Some(event) };
    Ok(spawn(handle, move |handle, outlet| async move {
        let mut lagged = false;
        loop {
            // Subscribing first means that no change falls between the snapshot and the updates.
            let mut updates = handle.updates.subscribe();
            let (version, peers) = {
                let held = handle.peers.load();
                (held.version, view.snapshot(&held))
            };
            let snapshot = Event::Snapshot(Snapshot { peers, lagged });
            outlet.send(message(snapshot)).await?;

            loop {
                match updates.recv().await {
                    Ok(update) if update.version <= version => {}
                    Ok(update) => {
                        for change in &update.changes {
                            if let Some(change) = view.change(change) {
                                outlet.send(message(Event::Change(change))).await?;
                            }
                        }
                    }
                    Err(RecvError::Lagged(_)) => break,
                    Err(RecvError::Closed) => return Err(stopping()),
                }
            }
            lagged = true;
        }
    }))
}

pub fn samples(
    handle: Handle,
    request: StreamSamplesRequest,
) -> Result<BoxStream<StreamSamplesResponse>, Status> {
    let filter = Filter::new(request.tags, &request.exclude_ids)?.offering(&request.service)?;
    let interval = Duration::from_millis(request.interval_ms.into());
    let limit = match request.limit {
        0 => u64::MAX,
        limit => limit,
    };
    Ok(spawn(handle, move |handle, outlet| async move {
        for sent in 0..limit {
            if sent > 0 && !interval.is_zero() {
                tokio::time::sleep(interval).await;
            }
            outlet.send(next_sample(&handle, &filter).await).await?;
        }
        Ok(())
    }))
}

/// Draws one peer, waiting for as long as none matches.
async fn next_sample(handle: &Handle, filter: &Filter) -> StreamSamplesResponse {
    // Subscribing takes a lock that the gossip loop needs too, so only a stream that waits does it.
    let mut updates = None;
    loop {
        let peer = {
            let held = handle.peers.load();
            let drawn = filter.pick(&held.records, &mut rand::rng());
            drawn.map(|record| convert::peer_offering(record, &held.hidden, filter.service()))
        };
        if peer.is_some() {
            return StreamSamplesResponse { peer };
        }
        match &mut updates {
            None => updates = Some(handle.updates.subscribe()),
            // Having lagged is as good a reason to look again, and `handle` keeps the channel open.
            Some(updates) => drop(updates.recv().await),
        }
    }
}

#[cfg(test)]
mod tests {
    use peerlot_gossip::ChangeKind;
    use peerlot_proto::v1::ChangeReason;
    use tokio_stream::StreamExt;
    use tonic::Code;

    use super::*;
    use crate::api::testing::{Publisher, offering, record, tags};

    async fn next_event(stream: &mut BoxStream<WatchPeersResponse>) -> Event {
        stream.next().await.unwrap().unwrap().event.unwrap()
    }

    #[tokio::test]
    async fn a_watch_gives_a_snapshot_then_changes_with_their_reasons() {
        let node = Publisher::new();
        node.publish(ChangeKind::Added, record(1, &[]));
        let mut stream = watch(node.handle.clone(), Default::default()).unwrap();
        let Event::Snapshot(snapshot) = next_event(&mut stream).await else {
            panic!("expected a snapshot");
        };
        assert_eq!((snapshot.peers.len(), snapshot.lagged), (1, false));

        node.publish(ChangeKind::Rotated, record(1, &[]));
        let Event::Change(change) = next_event(&mut stream).await else {
            panic!("expected a change");
        };
        assert_eq!(change.reason(), ChangeReason::Rotated);
        assert!(!change.served);

        node.stop();
        let end = stream.next().await.unwrap().unwrap_err();
        assert_eq!(end.code(), Code::Unavailable);
    }

    #[tokio::test]
    async fn a_slow_reader_is_told_that_it_lagged_and_starts_afresh() {
        let node = Publisher::new();
        let mut stream = watch(node.handle.clone(), Default::default()).unwrap();
        next_event(&mut stream).await;
        for n in 1..=40 {
            node.publish(ChangeKind::Added, record(n, &[]));
        }
        let Event::Snapshot(snapshot) = next_event(&mut stream).await else {
            panic!("expected a snapshot");
        };
        assert_eq!((snapshot.peers.len(), snapshot.lagged), (40, true));

        node.publish(ChangeKind::Left, record(7, &[]));
        let Event::Change(change) = next_event(&mut stream).await else {
            panic!("expected a change");
        };
        assert_eq!(change.reason(), ChangeReason::Left);
    }

    #[tokio::test]
    async fn samples_wait_for_a_match_and_end_at_the_limit() {
        let node = Publisher::new();
        node.publish(ChangeKind::Added, record(1, &[("zone", "b")]));
        let request = StreamSamplesRequest {
            tags: tags(&[("zone", "a")]),
            limit: 3,
            ..Default::default()
        };
        let stream = samples(node.handle.clone(), request).unwrap();
        while node.handle.updates.receiver_count() == 0 {
            tokio::task::yield_now().await;
        }
        node.publish(ChangeKind::Added, record(2, &[("zone", "a")]));

        let names = stream.map(|sample| sample.unwrap().peer.unwrap().name);
        assert_eq!(names.collect::<Vec<_>>().await, ["node-2"; 3]);
    }

    #[tokio::test]
    async fn a_filtered_watch_shows_peers_as_they_start_and_stop_matching() {
        let peer = |n, zone, services| offering(n, &[], &[("zone", zone)], services);
        let (node, web) = (Publisher::new(), &[("web", 80)][..]);
        node.publish(ChangeKind::Added, peer(1, "a", web));
        node.publish(ChangeKind::Added, peer(2, "a", &[]));
        let request = WatchMatchingPeersRequest {
            tags: tags(&[("zone", "a")]),
            service: "Web".into(),
            ..Default::default()
        };
        let mut stream = watch(node.handle.clone(), request).unwrap();
        let Event::Snapshot(snapshot) = next_event(&mut stream).await else {
            panic!("expected a snapshot");
        };
        assert_eq!(snapshot.peers.len(), 1);
        assert_eq!(snapshot.peers[0].endpoints[0], "127.0.0.1:80");

        node.publish(ChangeKind::Added, peer(3, "b", web));
        node.publish(ChangeKind::Updated, peer(1, "a", &[]));
        node.publish(ChangeKind::Left, peer(1, "a", &[]));
        node.publish(ChangeKind::Updated, peer(2, "a", web));
        node.publish(ChangeKind::Updated, peer(2, "b", web));
        for expected in [("node-1", false), ("node-2", true), ("node-2", false)] {
            let Event::Change(change) = next_event(&mut stream).await else {
                panic!("expected a change");
            };
            assert_eq!((&*change.peer.unwrap().name, change.served), expected);
        }
    }

    #[tokio::test]
    async fn samples_of_a_service_come_with_its_endpoints() {
        let node = Publisher::new();
        node.publish(ChangeKind::Added, record(1, &[]));
        node.publish(ChangeKind::Added, offering(2, &[], &[], &[("web", 80)]));
        let request = StreamSamplesRequest {
            service: "web".into(),
            limit: 20,
            ..Default::default()
        };
        let stream = samples(node.handle.clone(), request).unwrap();
        let endpoints = stream.map(|sample| sample.unwrap().peer.unwrap().endpoints.remove(0));
        assert_eq!(endpoints.collect::<Vec<_>>().await, ["127.0.0.1:80"; 20]);
    }
}
