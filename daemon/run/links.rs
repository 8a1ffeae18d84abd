//! One task for each link, so that a slow peer holds up nobody else.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use peerlot_gossip::{LinkId, MAX_MESSAGE_BYTES, Message};
use peerlot_identity::NodeId;
use peerlot_transport::{CloseReason, Endpoint, Link};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::effects::Event;

/// Bytes that may wait for one link. Gossip that is dropped past this is made up for by catch-ups.
const SEND_QUEUE_BYTES: usize = MAX_MESSAGE_BYTES;
/// What a queued message costs beyond its bytes, which bounds their number too.
const MESSAGE_OVERHEAD: usize = 256;
/// How long a closing link has to deliver its last messages: a lost packet and its repeat.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(700);

#[derive(Default)]
pub struct Links(HashMap<LinkId, Entry>);

struct Entry {
    address: SocketAddr,
    link: Option<Link>,
    queue: mpsc::UnboundedSender<(Bytes, OwnedSemaphorePermit)>,
    room: Arc<Semaphore>,
    close: oneshot::Sender<CloseReason>,
    task: JoinHandle<()>,
}

/// The task's side of an [`Entry`].
struct LinkTask {
    id: LinkId,
    queue: mpsc::UnboundedReceiver<(Bytes, OwnedSemaphorePermit)>,
    close: oneshot::Receiver<CloseReason>,
    events: mpsc::Sender<Event>,
}

pub async fn accept(endpoint: Endpoint, events: mpsc::Sender<Event>) {
    while let Some(incoming) = endpoint.accept().await {
        if events.send(Event::Incoming(incoming)).await.is_err() {
            return;
        }
    }
}

impl Links {
    pub fn dial(
        &mut self,
        id: LinkId,
        address: SocketAddr,
        expect: Option<NodeId>,
        from_new_port: bool,
        endpoint: &Endpoint,
        events: &mpsc::Sender<Event>,
    ) {
        let endpoint = endpoint.clone();
        self.spawn(id, address, None, events, |mut task| async move {
            let dial = async {
                match from_new_port {
                    true => Box::pin(endpoint.dial_from_new_port(address, expect)).await,
                    false => Box::pin(endpoint.dial(address, expect)).await,
                }
            };
            let dialled = tokio::select! {
                dialled = dial => dialled,
                _ = &mut task.close => return,
            };
            match dialled {
                Ok(link) => {
                    let _ = task.events.send(Event::Connected(id, link.clone())).await;
                    task.run(link).await;
                }
                Err(error) => drop(task.events.send(Event::Ended(id, error)).await),
            }
        });
    }

    pub fn adopt(&mut self, id: LinkId, link: Link, events: &mpsc::Sender<Event>) {
        self.spawn(id, link.remote(), Some(link.clone()), events, |task| {
            task.run(link)
        });
    }

    fn spawn<Task: Future<Output = ()> + Send + 'static>(
        &mut self,
        id: LinkId,
        address: SocketAddr,
        link: Option<Link>,
        events: &mpsc::Sender<Event>,
        task: impl FnOnce(LinkTask) -> Task,
    ) {
        let (queue, queued) = mpsc::unbounded_channel();
        let (close, closing) = oneshot::channel();
        let task = tokio::spawn(task(LinkTask {
            id,
            queue: queued,
            close: closing,
            events: events.clone(),
        }));
        let room = Arc::new(Semaphore::new(SEND_QUEUE_BYTES));
        self.0.insert(
            id,
            Entry {
                address,
                link,
                queue,
                room,
                close,
                task,
            },
        );
    }

    pub fn connected(&mut self, id: LinkId, link: Link) {
        if let Some(entry) = self.0.get_mut(&id) {
            entry.link = Some(link);
        }
    }

    pub fn established(&self, id: LinkId) -> Option<&Link> {
        self.0.get(&id)?.link.as_ref()
    }

    /// Returns false if the link is too far behind to take the message.
    pub fn send(&self, id: LinkId, message: &Message) -> bool {
        let Some(Entry {
            link: Some(link),
            queue,
            room,
            ..
        }) = self.0.get(&id)
        else {
            return true;
        };
        let bytes = message.encode();
        if message.is_datagram() {
            link.send_datagram(bytes);
            return true;
        }
        let permit = room
            .clone()
            .try_acquire_many_owned((bytes.len() + MESSAGE_OVERHEAD) as u32);
        permit.map(|permit| queue.send((bytes, permit))).is_ok()
    }

    /// Forgets a link that has ended, and returns its address unless it was forgotten already.
    pub fn remove(&mut self, id: LinkId) -> Option<SocketAddr> {
        self.0.remove(&id).map(|entry| entry.address)
    }

    pub fn close(&mut self, id: LinkId, reason: CloseReason) {
        if let Some(entry) = self.0.remove(&id) {
            let _ = entry.close.send(reason);
        }
    }

    /// Closes every link, and waits until their last messages are delivered or overdue.
    pub async fn close_all(&mut self) {
        let closing = self.0.drain().map(|(_, entry)| {
            let _ = entry.close.send(CloseReason::Leaving);
            entry.task
        });
        for task in closing.collect::<Vec<_>>() {
            let _ = task.await;
        }
    }
}

impl LinkTask {
    async fn run(self, link: Link) {
        let Self {
            id,
            mut queue,
            close,
            events,
        } = self;
        let read = async {
            loop {
                // Once the loop has stopped listening, the writing must still go on.
                let _ = match link.receive().await {
                    Ok(bytes) => events.send(Event::Message(id, bytes)).await,
                    Err(error) => return drop(events.send(Event::Ended(id, error)).await),
                };
            }
        };
        let reason = std::sync::OnceLock::new();
        // The queue ends when the entry is dropped, which is also when `close` fires.
        let write_and_drain = async {
            while let Some((bytes, _room)) = queue.recv().await {
                // The reader reports a broken link. A peer that will not read only misses news.
                let _ = link.send(bytes).await;
            }
            link.drain(DRAIN_TIMEOUT).await;
        };
        let overdue = async {
            let given = close.await.unwrap_or(CloseReason::Done);
            if !matches!(
                reason.get_or_init(|| given),
                CloseReason::Misbehaved | CloseReason::Busy
            ) {
                sleep(DRAIN_TIMEOUT).await;
            }
        };
        tokio::select! {
            biased;
            () = overdue => {}
            () = write_and_drain => {}
            () = read => {}
        }
        link.close(reason.into_inner().unwrap_or(CloseReason::Done));
    }
}
