//! A caller's socket as the HTTP servers see it: read a little at a time, and not while replies back up.
//!
//! `h2` reads until the socket is empty before it hands over any call, and closes the connection if
//! too much has piled up by then. After a pause of the daemon that would punish a caller for nothing.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

use super::authority::Rewriter;
use super::limits::READ_BYTES_PER_TURN;

/// How the preface of HTTP/2 starts. RFC 9113 reserves this method, so no HTTP/1 request does.
const HTTP2_START: &[u8; 4] = b"PRI ";

pub enum Protocol {
    Http1,
    Http2,
}

trait Socket: AsyncRead + AsyncWrite + Send {}

impl<T: AsyncRead + AsyncWrite + Send> Socket for T {}

pub struct ClientStream {
    socket: Pin<Box<dyn Socket>>,
    /// What was read to tell the protocol, and has yet to be handed on.
    peeked: Vec<u8>,
    rewriter: Option<Rewriter>,
    budget: ReadBudget,
    write_blocked: bool,
}

/// The bytes that a stream may still read before its task lets the others run.
#[derive(Clone, Default)]
pub struct ReadBudget(Arc<AtomicUsize>);

impl ReadBudget {
    /// Runs the future that owns the stream, with a fresh budget each time that it is polled.
    pub async fn renew_for<T>(self, future: impl Future<Output = T>) -> T {
        let mut future = pin!(future);
        poll_fn(|cx| {
            self.0.store(READ_BYTES_PER_TURN, Relaxed);
            future.as_mut().poll(cx)
        })
        .await
    }
}

impl ClientStream {
    /// Also makes incoming `:authority` headers acceptable; see [`Rewriter`].
    pub fn unix(socket: UnixStream) -> Self {
        Self::new(Box::pin(socket), Some(Rewriter::default()))
    }

    pub fn tcp(socket: TcpStream) -> Self {
        // Without this, replies wait on Nagle's algorithm; they still arrive.
        let _ = socket.set_nodelay(true);
        Self::new(Box::pin(socket), None)
    }

    fn new(socket: Pin<Box<dyn Socket>>, rewriter: Option<Rewriter>) -> Self {
        Self {
            socket,
            peeked: Vec::new(),
            rewriter,
            budget: ReadBudget::default(),
            write_blocked: false,
        }
    }

    pub fn budget(&self) -> ReadBudget {
        self.budget.clone()
    }

    /// Waits for the caller's first bytes, which the next read returns again.
    pub async fn protocol(&mut self) -> io::Result<Protocol> {
        let mut start = [0; HTTP2_START.len()];
        self.socket.read_exact(&mut start).await?;
        self.peeked = start.into();
        if start == *HTTP2_START {
            return Ok(Protocol::Http2);
        }
        self.rewriter = None;
        Ok(Protocol::Http1)
    }

    fn note_write<T>(&mut self, cx: &Context<'_>, outcome: Poll<T>) -> Poll<T> {
        if self.write_blocked && outcome.is_ready() {
            // Reading may go on, and nothing else would say so.
            cx.waker().wake_by_ref();
        }
        self.write_blocked = outcome.is_pending();
        outcome
    }
}

impl AsyncRead for ClientStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // Otherwise a caller that only writes could queue up resets without end.
        if self.write_blocked {
            return Poll::Pending;
        }
        let budget = self.budget.0.load(Relaxed);
        if budget == 0 {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }

        let room = budget.min(buffer.remaining());
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(room));
        if self.peeked.is_empty() {
            ready!(self.socket.as_mut().poll_read(cx, &mut part))?;
        } else {
            let length = room.min(self.peeked.len());
            part.put_slice(self.peeked.drain(..length).as_slice());
        }
        if let Some(rewriter) = &mut self.rewriter {
            rewriter.rewrite(part.filled_mut());
        }
        let length = part.filled().len();
        buffer.advance(length);
        self.budget.0.store(budget - length, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let outcome = self.socket.as_mut().poll_write(cx, bytes);
        self.note_write(cx, outcome)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let outcome = self.socket.as_mut().poll_write_vectored(cx, slices);
        self.note_write(cx, outcome)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.as_mut().poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.as_mut().poll_shutdown(cx)
    }
}
