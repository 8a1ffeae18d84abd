//! What a caller sends after a call's headers.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;
use hyper::body::{Body, Frame};
use tokio::runtime;
use tokio::time::timeout;
use tonic::Status;

use super::limits::STALL_TIME;

/// A request that is read to its end even if the call is answered before.
///
/// `h2` counts each small frame that arrives for an abandoned request against the connection, for
/// good. About 2,000 refused calls would otherwise close it.
pub struct RequestBody(Option<RecvStream>);

impl RequestBody {
    pub fn new(stream: RecvStream) -> Self {
        Self(Some(stream))
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let Some(stream) = &mut self.0 else {
            return Poll::Ready(None);
        };
        Poll::Ready(match ready!(stream.poll_data(cx)) {
            Some(Ok(data)) => {
                release(stream, &data);
                Some(Ok(Frame::data(data)))
            }
            end => {
                self.0 = None;
                end.map(|_| Err(Status::cancelled("the caller has gone")))
            }
        })
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let unfinished = self.0.take().filter(|stream| !stream.is_end_stream());
        if let (Some(stream), Ok(runtime)) = (unfinished, runtime::Handle::try_current()) {
            runtime.spawn(discard(stream));
        }
    }
}

async fn discard(mut stream: RecvStream) {
    while let Ok(Some(Ok(data))) = timeout(STALL_TIME, stream.data()).await {
        release(&mut stream, &data);
    }
}

/// Lets the caller send as much again. That fails only on a stream that has ended.
fn release(stream: &mut RecvStream, data: &Bytes) {
    let _ = stream.flow_control().release_capacity(data.len());
}
