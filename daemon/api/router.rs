//! Takes each call to its service, within the caller's quota, and counts how it went.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use hyper::{Request, Response};
use peerlot_proto::v1::peer_service_server::{self, PeerServiceServer};
use tokio::sync::OwnedSemaphorePermit;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::{Code, Status};
use tonic_health::ServingStatus;
use tonic_health::pb::health_server::{self, HealthServer};
use tonic_health::server::{HealthReporter, HealthService};
use tonic_reflection::pb::{v1, v1alpha};

use super::limits::{MAX_CALLS, MAX_REQUEST_BYTES, MAX_STREAMS, Quota};
use super::service::Api;
use super::stats::{Refusal, Stats};
use crate::handle::Handle;

const PEERS: &str = peer_service_server::SERVICE_NAME;
const HEALTH: &str = health_server::SERVICE_NAME;
const REFLECTION: &str = v1::server_reflection_server::SERVICE_NAME;
const OLD_REFLECTION: &str = v1alpha::server_reflection_server::SERVICE_NAME;

/// The methods, of any service, that stay open for as long as the caller likes.
const STREAMS: [&str; 4] = [
    "WatchPeers",
    "StreamSamples",
    "Watch",
    "ServerReflectionInfo",
];

/// Applies the limit on request size to a generated server, and has it answer.
macro_rules! answer_with {
    ($server:expr, $request:expr) => {
        call(
            $server.max_decoding_message_size(MAX_REQUEST_BYTES),
            $request,
        )
        .await
    };
}

pub struct Router {
    peers: PeerServiceServer<Api>,
    health: HealthReporter,
    stats: Arc<Stats>,
}

impl Router {
    pub async fn new(handle: Handle, stats: Arc<Stats>) -> Arc<Self> {
        let health = HealthReporter::new();
        health
            .set_service_status(PEERS, ServingStatus::Serving)
            .await;
        Arc::new(Self {
            peers: PeerServiceServer::new(Api::new(handle, stats.clone())),
            health,
            stats,
        })
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// Tells those who watch `grpc.health.v1` that the daemon is going, and ends their streams.
    pub async fn stop_serving(&self) {
        let mut health = self.health.clone();
        for name in ["", PEERS] {
            health
                .set_service_status(name, ServingStatus::NotServing)
                .await;
            health.clear_service_status(name).await;
        }
    }

    pub async fn answer(&self, mut request: Request<Incoming>, quota: &Quota) -> Response<Reply> {
        let started = Instant::now();
        let uri = request.uri().clone();
        let path = uri.path().strip_prefix('/').unwrap_or_default();
        let (service, method) = path.split_once('/').unwrap_or_default();

        let permit = match self.admit(method, quota) {
            Ok(permit) => Some(permit),
            Err(status) => return status.into_http().map(|body| Reply::new(body, None)),
        };
        request.extensions_mut().insert(quota.caller);
        let mut response = self.dispatch(service, request).await;

        // A call that fails before its first message has its status among the headers.
        let code = response.headers().get(Status::GRPC_STATUS);
        let code = code.map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
        match code {
            Code::InvalidArgument => self.stats.count(Refusal::InvalidRequest),
            Code::PermissionDenied => self.stats.count(Refusal::NotAllowed),
            // This is how tonic reports a message above the limit.
            Code::OutOfRange => {
                self.stats.count(Refusal::RequestTooLarge);
                let message = format!("the request is larger than {MAX_REQUEST_BYTES} bytes");
                response = Status::invalid_argument(message).into_http();
            }
            _ => {}
        }
        if service == PEERS && code != Code::Unimplemented {
            self.stats.observe(method, started.elapsed());
        }
        response.map(|body| Reply::new(body, permit))
    }

    fn admit(&self, method: &str, quota: &Quota) -> Result<OwnedSemaphorePermit, Status> {
        let (pool, refusal, limit, what) = if STREAMS.contains(&method) {
            let refusal = Refusal::TooManyStreams;
            (&quota.streams, refusal, MAX_STREAMS, "streams")
        } else {
            (&quota.calls, Refusal::TooManyCalls, MAX_CALLS, "calls")
        };
        pool.clone().try_acquire_owned().map_err(|_| {
            self.stats.count(refusal);
            Status::resource_exhausted(format!(
                "{limit} {what} are already open, which is the limit"
            ))
        })
    }

    async fn dispatch(&self, service: &str, request: Request<Incoming>) -> Response<Body> {
        let broken = |error| Status::internal(format!("bad descriptors: {error}")).into_http();
        match service {
            PEERS => answer_with!(self.peers.clone(), request),
            HEALTH => {
                let health = HealthService::from_health_reporter(self.health.clone());
                answer_with!(HealthServer::new(health), request)
            }
            REFLECTION => match reflection().build_v1() {
                Ok(server) => answer_with!(server, request),
                Err(error) => broken(error),
            },
            OLD_REFLECTION => match reflection().build_v1alpha() {
                Ok(server) => answer_with!(server, request),
                Err(error) => broken(error),
            },
            _ => Status::unimplemented("no such service").into_http(),
        }
    }
}

/// Reflection is rare, so its index is built for each call and costs an idle daemon no memory.
fn reflection() -> tonic_reflection::server::Builder<'static> {
    tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(peerlot_proto::FILE_DESCRIPTOR_SET)
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
}

/// Generated servers are always ready, so there is no `poll_ready` first.
async fn call(
    mut server: impl Service<Request<Incoming>, Response = Response<Body>, Error = Infallible>,
    request: Request<Incoming>,
) -> Response<Body> {
    let Ok(response) = server.call(request).await;
    response
}

/// A response body that holds its call's place in the quota until the call is over.
pub struct Reply {
    body: Body,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Reply {
    fn new(body: Body, permit: Option<OwnedSemaphorePermit>) -> Self {
        Self {
            body,
            _permit: permit,
        }
    }
}

impl hyper::body::Body for Reply {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
