//! One HTTP/1 connection from a local caller.
//!
//! It counts as idle whenever no request is being worked on. A caller that is slow to send or to
//! read therefore keeps its place only until a newcomer needs it.

use std::convert::Infallible;
use std::pin::pin;

use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::sync::watch;

use super::client_stream::ClientStream;
use super::http;
use super::limits::{CallKind, MAX_HTTP_HEAD_BYTES};
use super::quota::ConnectionSlot;
use super::router::Router;
use super::shutdown::raised;
use super::stats::Refusal;

pub async fn serve(
    stream: ClientStream,
    slot: &ConnectionSlot,
    router: &Router,
    stop: &watch::Receiver<bool>,
) -> hyper::Result<()> {
    let service = service_fn(|request: hyper::Request<_>| async move {
        let (call, (head, _)) = (slot.open_call(), request.into_parts());
        let response = match call.quota().admit_call(CallKind::Quick) {
            Ok(_permit) => router.answer_http(&head, call.quota().caller).await,
            Err((refusal, status)) => {
                router.stats().count(refusal);
                http::refuse(&head, status)
            }
        };
        Ok::<_, Infallible>(response)
    });
    let connection = Builder::new()
        .max_buf_size(MAX_HTTP_HEAD_BYTES)
        .header_read_timeout(None)
        // `nc` and `socat` close their side as soon as the request is out.
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    let outcome = tokio::select! {
        biased;
        () = slot.evicted() => Ok(()),
        () = raised(stop.clone()) => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
        outcome = &mut connection => outcome,
    };
    // hyper has answered these itself.
    match &outcome {
        Err(error) if error.is_parse_too_large() => router.stats().count(Refusal::RequestTooLarge),
        Err(error) if error.is_parse() => router.stats().count(Refusal::InvalidRequest),
        _ => {}
    }
    outcome
}
