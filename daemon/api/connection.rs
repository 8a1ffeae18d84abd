//! One HTTP/2 connection from a local caller.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::UnixStream;
use tokio::sync::watch;

use super::authority::Rewriter;
use super::limits::{MAX_CALLS_PER_CONNECTION, MAX_HEADER_BYTES, Quota, SEND_BUFFER_BYTES};
use super::router::Router;
use super::shutdown::raised;
use super::stats::Refusal;

/// Serves `stream` until it closes or `stop` is raised. Past the quota, closes it at once.
pub fn spawn(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    quota: &Arc<Quota>,
    router: &Arc<Router>,
    stop: &watch::Receiver<bool>,
) {
    let Ok(permit) = quota.connections.clone().try_acquire_owned() else {
        router.stats().count(Refusal::TooManyConnections);
        return;
    };
    let (quota, router, stop) = (quota.clone(), router.clone(), stop.clone());
    let service = service_fn(move |request| {
        let (quota, router) = (quota.clone(), router.clone());
        async move { Ok::<_, Infallible>(router.answer(request, &quota).await) }
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .auto_date_header(false)
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .max_header_list_size(MAX_HEADER_BYTES)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .serve_connection(TokioIo::new(stream), service);

    tokio::spawn(async move {
        let mut connection = pin!(connection);
        let result = tokio::select! {
            result = &mut connection => result,
            () = raised(stop.clone()) => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(error) = result {
            tracing::debug!(%error, "an API connection broke");
        }
        drop((permit, stop));
    });
}

/// A Unix stream whose incoming `:authority` headers are made acceptable; see [`Rewriter`].
pub struct Rewritten {
    stream: UnixStream,
    rewriter: Rewriter,
}

impl Rewritten {
    pub fn new(stream: UnixStream) -> Self {
        Self {
            stream,
            rewriter: Rewriter::default(),
        }
    }
}

impl AsyncRead for Rewritten {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let earlier = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        self.rewriter.rewrite(&mut buffer.filled_mut()[earlier..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Rewritten {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
