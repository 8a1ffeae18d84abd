//! Messages to and from one authenticated peer.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use peerlot_identity::Certificate;
use quinn::{Connection, ReadError, RecvStream, SendStream, WriteError};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::quic::MAX_STREAMS;
use crate::runtime::Lease;
use crate::socket::canonical;
use crate::{CloseReason, LinkError};

/// For one message on a stream. The largest takes a few seconds on a slow and lossy path.
const MESSAGE_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection to a member. Clones share it, and it closes when the last is dropped.
#[derive(Clone, Debug)]
pub struct Link(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    connection: Connection,
    certificate: Certificate,
    max_message_bytes: usize,
    /// Kept here, not in a future, so that a dropped `receive` loses nothing.
    arriving: tokio::sync::Mutex<Option<Arriving>>,
    /// The only streams that the peer can have yet to acknowledge.
    last_sent: Mutex<VecDeque<SendStream>>,
    /// The free space in the datagram queue when it is empty.
    datagram_room: usize,
    _lease: Lease,
}

#[derive(Debug)]
struct Arriving {
    stream: RecvStream,
    so_far: Vec<u8>,
    deadline: Instant,
}

/// Resets a stream that is dropped half written. Quinn would end it as if it were whole.
struct Unfinished(Option<SendStream>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(stream) = &mut self.0 {
            let _ = stream.reset(0u32.into());
        }
    }
}

impl Link {
    pub(crate) fn new(
        connection: Connection,
        lease: Lease,
        certificate: Certificate,
        max_message_bytes: usize,
    ) -> Self {
        Self(Arc::new(Inner {
            datagram_room: connection.datagram_send_buffer_space(),
            connection,
            certificate,
            max_message_bytes,
            arriving: None.into(),
            last_sent: Mutex::default(),
            _lease: lease,
        }))
    }

    /// The certificate whose key the peer proved that it holds.
    pub fn certificate(&self) -> &Certificate {
        &self.0.certificate
    }

    /// The peer's address, never in IPv4-mapped form.
    pub fn remote(&self) -> SocketAddr {
        canonical(self.0.connection.remote_address())
    }

    /// Queues a message that may be lost. False if the link is closed or it does not fit a packet.
    pub fn send_datagram(&self, message: Bytes) -> bool {
        self.0.connection.send_datagram(message).is_ok()
    }

    /// Queues a message that arrives whole or not at all, waiting while the peer is behind.
    /// Dropping the future withdraws the message.
    pub async fn send(&self, message: Bytes) -> Result<(), LinkError> {
        let limit = self.0.max_message_bytes;
        if message.len() > limit {
            return Err(LinkError::TooLarge { limit });
        }
        let sent = timeout(MESSAGE_TIMEOUT, self.write(message)).await;
        sent.unwrap_or(Err(LinkError::TimedOut))
    }

    async fn write(&self, message: Bytes) -> Result<(), LinkError> {
        let opened = self.0.connection.open_uni().await;
        let mut unfinished = Unfinished(None);
        let stream = unfinished.0.insert(opened.map_err(LinkError::from_quic)?);
        match stream.write_chunk(message).await {
            Ok(()) => {}
            Err(WriteError::ConnectionLost(error)) => return Err(LinkError::from_quic(error)),
            Err(other) => return Err(LinkError::Protocol(other.to_string())),
        }
        // This fails only on a stream that was finished or reset before.
        let _ = stream.finish();
        let mut last_sent = self.last_sent();
        if last_sent.len() == MAX_STREAMS as usize {
            last_sent.pop_front();
        }
        last_sent.extend(unfinished.0.take());
        Ok(())
    }

    /// The next datagram or whole stream, whichever comes first. Dropping the future loses nothing.
    ///
    /// An error means that the link has ended, and comes only after all that arrived before it.
    pub async fn receive(&self) -> Result<Bytes, LinkError> {
        let connection = &self.0.connection;
        tokio::select! {
            datagram = connection.read_datagram() => match datagram {
                Ok(message) => Ok(message),
                Err(_) => self.read_stream().await,
            },
            streamed = self.read_stream() => match streamed {
                Err(error @ (LinkError::TooLarge { .. } | LinkError::TimedOut)) => Err(error),
                Err(error) => connection.read_datagram().await.map_err(|_| error),
                Ok(message) => Ok(message),
            },
        }
    }

    /// Reads streams one at a time, so that a link holds at most one unfinished message.
    async fn read_stream(&self) -> Result<Bytes, LinkError> {
        let limit = self.0.max_message_bytes;
        let mut slot = self.0.arriving.lock().await;
        loop {
            let Some(arriving) = &mut *slot else {
                let accepted = self.0.connection.accept_uni().await;
                *slot = Some(Arriving {
                    stream: accepted.map_err(LinkError::from_quic)?,
                    so_far: Vec::new(),
                    deadline: Instant::now() + MESSAGE_TIMEOUT,
                });
                continue;
            };
            let chunk = arriving.stream.read_chunk(usize::MAX, true);
            let (reason, error) = match timeout_at(arriving.deadline, chunk).await {
                Ok(Ok(Some(chunk))) if arriving.so_far.len() + chunk.bytes.len() <= limit => {
                    arriving.so_far.extend_from_slice(&chunk.bytes);
                    continue;
                }
                Ok(Ok(None)) => {
                    let message = std::mem::take(&mut arriving.so_far);
                    *slot = None;
                    return Ok(message.into());
                }
                Ok(Err(ReadError::ConnectionLost(error))) => {
                    return Err(LinkError::from_quic(error));
                }
                // The sender withdrew it.
                Ok(Err(_)) => {
                    *slot = None;
                    continue;
                }
                Ok(Ok(Some(_))) => (CloseReason::Misbehaved, LinkError::TooLarge { limit }),
                Err(_) => (CloseReason::Done, LinkError::TimedOut),
            };
            self.close(reason);
            *slot = None;
            return Err(error);
        }
    }

    /// Waits until the peer has acknowledged every finished [`send`](Self::send) and every queued
    /// datagram has left, and says whether that happened `within` the time.
    pub async fn drain(&self, within: Duration) -> bool {
        let connection = &self.0.connection;
        let streams: Vec<_> = self.last_sent().iter().map(SendStream::stopped).collect();
        let drained = async {
            for acknowledged in streams {
                if acknowledged.await != Ok(None) {
                    return false;
                }
            }
            // Quinn has no event for an empty datagram queue.
            while connection.datagram_send_buffer_space() < self.0.datagram_room {
                if connection.close_reason().is_some() {
                    return false;
                }
                sleep(Duration::from_millis(1)).await;
            }
            true
        };
        timeout(within, drained).await.unwrap_or(false)
    }

    /// Closes the link at once. What is not yet sent is lost, so [`drain`](Self::drain) first.
    pub fn close(&self, reason: CloseReason) {
        self.0.connection.close(reason.code(), b"");
    }

    fn last_sent(&self) -> MutexGuard<'_, VecDeque<SendStream>> {
        let lock = self.0.last_sent.lock();
        lock.unwrap_or_else(PoisonError::into_inner)
    }
}
