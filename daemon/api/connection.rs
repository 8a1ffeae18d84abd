//! One connection from a local caller. HTTP/2 is served here, and HTTP/1 is passed on.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use anyhow::Result;
use bytes::Bytes;
use h2::Reason;
use tokio::sync::watch;

use super::client_stream::{ClientStream, Protocol};
use super::limits::{
    MAX_CALLS_PER_CONNECTION, MAX_DECODED_HEADER_BYTES, READ_BYTES_PER_TURN, RECEIVE_WINDOW_BYTES,
    SEND_BUFFER_BYTES, User,
};
use super::quota::{ConnectionSlot, Quota};
use super::router::Router;
use super::shutdown::raised;
use super::stats::Refusal;
use super::{call, http1};

/// The frame that cancels a call.
const RESET_FRAME_BYTES: usize = 13;

/// Serves `stream` until it closes or `stop` is raised. Past the quota, closes it at once.
pub fn spawn(
    stream: ClientStream,
    user: Option<User>,
    quota: &Arc<Quota>,
    router: &Arc<Router>,
    stop: &watch::Receiver<bool>,
) {
    let Some(mut slot) = quota.admit_connection() else {
        router.stats().count(Refusal::TooManyConnections);
        return;
    };
    slot.user = user;
    let (router, stop) = (router.clone(), stop.clone());
    tokio::spawn(stream.budget().renew_for(async move {
        if let Err(error) = serve(stream, &slot, &router, &stop).await {
            tracing::debug!(%error, "an API connection broke");
        }
    }));
}

async fn serve(
    mut stream: ClientStream,
    slot: &ConnectionSlot,
    router: &Arc<Router>,
    stop: &watch::Receiver<bool>,
) -> Result<()> {
    let protocol = tokio::select! {
        biased;
        () = slot.evicted() => return Ok(()),
        protocol = stream.protocol() => protocol?,
        () = raised(stop.clone()) => return Ok(()),
    };
    match protocol {
        Protocol::Http1 => http1::serve(stream, slot, router, stop).await?,
        Protocol::Http2 => serve_http2(stream, slot, router, stop).await?,
    }
    Ok(())
}

async fn serve_http2(
    stream: ClientStream,
    slot: &ConnectionSlot,
    router: &Arc<Router>,
    stop: &watch::Receiver<bool>,
) -> Result<(), h2::Error> {
    let mut evicted = pin!(slot.evicted());
    let mut connection = tokio::select! {
        biased;
        () = &mut evicted => return Ok(()),
        connection = settings().handshake::<_, Bytes>(stream) => connection?,
    };
    let mut stopped = pin!(raised(stop.clone()));
    let mut is_stopping = false;
    loop {
        tokio::select! {
            biased;
            () = &mut evicted => {
                // This tells the caller to reconnect, and that no new call was begun. It gets one
                // try, since the caller may not be reading.
                connection.abrupt_shutdown(Reason::NO_ERROR);
                let _ = poll_fn(|cx| Poll::Ready(connection.poll_closed(cx))).await;
                return Ok(());
            }
            () = &mut stopped, if !is_stopping => {
                is_stopping = true;
                connection.graceful_shutdown();
            }
            accepted = connection.accept() => {
                let Some((request, respond)) = accepted.transpose()? else {
                    return Ok(());
                };
                tokio::spawn(call::serve(request, respond, slot.open_call(), router.clone()));
            }
        }
    }
}

/// Two of `h2`'s guards close the whole connection on a count that honest callers reach.
/// [`ClientStream`] bounds the same memory without that.
fn settings() -> h2::server::Builder {
    let mut builder = h2::server::Builder::new();
    builder
        .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
        .max_header_list_size(MAX_DECODED_HEADER_BYTES)
        .max_send_buffer_size(SEND_BUFFER_BYTES)
        .initial_window_size(RECEIVE_WINDOW_BYTES)
        .initial_connection_window_size(RECEIVE_WINDOW_BYTES)
        // Every call is accepted in the turn that reads it, so this is never reached.
        .max_pending_accept_reset_streams(READ_BYTES_PER_TURN / RESET_FRAME_BYTES)
        // This one counts refused and malformed calls over the connection's whole life.
        .max_local_error_reset_streams(None);
    builder
}
