//! The streams that a daemon sends.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio_stream::{Stream, StreamExt};
use tonic::Streaming;

use crate::{Error, Target};

/// Items that the daemon keeps sending. Dropping it ends the call.
pub struct Subscription<T>(Pin<Box<dyn Stream<Item = Result<T, Error>> + Send>>);

impl<T: 'static> Subscription<T> {
    /// Skips messages in which `unwrap` finds nothing, as a newer daemon may send.
    pub(crate) fn new<M: 'static>(
        messages: Streaming<M>,
        target: Target,
        unwrap: fn(M) -> Option<T>,
    ) -> Self {
        Self(Box::pin(messages.filter_map(move |message| {
            message
                .map(unwrap)
                .map_err(|status| Error::from_status(&status, &target))
                .transpose()
        })))
    }

    /// Waits for the next item, with no timeout. `None` means that the stream is complete.
    pub async fn receive(&mut self) -> Result<Option<T>, Error> {
        self.0.next().await.transpose()
    }
}

impl<T> Stream for Subscription<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.as_mut().poll_next(cx)
    }
}

impl<T> fmt::Debug for Subscription<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}
