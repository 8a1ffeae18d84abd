//! One call, from its admission to the last byte of its reply.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use hyper::body::Body as _;
use hyper::{Request, Response};
use tokio::time::sleep;
use tonic::Status;
use tonic::body::Body;

use super::http;
use super::limits::{CallKind, SEND_BUFFER_BYTES, STALL_TIME};
use super::quota::{OpenCall, Quota};
use super::request_body::RequestBody;
use super::router::Router;

pub async fn serve(
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    call: OpenCall,
    router: Arc<Router>,
) {
    let (quota, mut request) = (call.quota(), request.map(RequestBody::new));
    request.extensions_mut().insert(quota.caller);
    if let Some(user) = call.user {
        request.extensions_mut().insert(user);
    }
    let kind = CallKind::of(request.uri().path());

    let mut permit = None;
    let answer = async {
        let admitted = match quota.admit_call(kind) {
            Ok(admitted) => {
                permit = Some(admitted);
                Ok(())
            }
            Err((refusal, status)) => {
                router.stats().count(refusal);
                Err(status)
            }
        };
        if http::is_meant(&request) {
            let (head, _) = request.into_parts();
            let response = match admitted {
                Ok(()) => router.answer_http(&head, quota.caller).await,
                Err(status) => http::refuse(&head, status),
            };
            return response.map(Body::new);
        }
        match admitted {
            Ok(()) => router.answer(request).await,
            Err(status) => status.into_http(),
        }
    };
    let response = tokio::select! {
        // A call that expired before it was read costs no work and no room.
        biased;
        _ = poll_fn(|cx| respond.poll_reset(cx)) => return,
        response = answer => response,
        () = stalled(kind, quota) => {
            let message = "the call did not finish in time, and others need its room";
            Status::resource_exhausted(message).into_http()
        }
    };
    if let Err(error) = reply(respond, response, kind, quota).await {
        tracing::debug!(%error, "an API reply was cut short");
    }
    drop(permit);
}

/// Waits until a call that should be quick has made no progress for long, while room is short.
async fn stalled(kind: CallKind, quota: &Quota) {
    if kind != CallKind::Quick {
        return pending().await;
    }
    loop {
        sleep(STALL_TIME).await;
        if quota.is_crowded() {
            return;
        }
    }
}

async fn reply(
    mut respond: SendResponse<Bytes>,
    response: Response<Body>,
    kind: CallKind,
    quota: &Quota,
) -> Result<(), h2::Error> {
    let (head, body) = response.into_parts();
    let mut body = pin!(body);
    let is_empty = body.is_end_stream();
    let mut stream = respond.send_response(Response::from_parts(head, ()), is_empty)?;
    if is_empty {
        return Ok(());
    }
    loop {
        let frame = tokio::select! {
            biased;
            reason = poll_fn(|cx| stream.poll_reset(cx)) => return Err(reason?.into()),
            frame = poll_fn(|cx| body.as_mut().poll_frame(cx)) => frame,
        };
        // tonic ends every reply with trailers, which also carry its errors. JSON just ends.
        let Some(frame) = frame else {
            return stream.send_data(Bytes::new(), true);
        };
        let frame = frame.map_err(|_| Reason::INTERNAL_ERROR)?;
        match frame.into_data() {
            Ok(data) => send(&mut stream, data, kind, quota).await?,
            Err(last) => return stream.send_trailers(last.into_trailers().unwrap_or_default()),
        }
    }
}

/// Hands over `data` as the caller takes it. An unread reply thus keeps its place in the quota,
/// which bounds the memory of all such replies.
async fn send(
    stream: &mut SendStream<Bytes>,
    mut data: Bytes,
    kind: CallKind,
    quota: &Quota,
) -> Result<(), h2::Error> {
    while !data.is_empty() {
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            let capacity = tokio::select! {
                biased;
                capacity = poll_fn(|cx| stream.poll_capacity(cx)) => capacity,
                () = stalled(kind, quota) => None,
            };
            // Dropping the stream resets it.
            capacity.ok_or(Reason::CANCEL)??;
        }
        let piece = data.split_to(data.len().min(SEND_BUFFER_BYTES));
        stream.send_data(piece, false)?;
    }
    Ok(())
}
