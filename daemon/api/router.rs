//! Takes each call to its service, and counts how it went.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use hyper::http::request::Parts;
use hyper::{Request, Response, Uri};
use peerlot_proto::v1::issuer_service_server::{self, IssuerServiceServer};
use peerlot_proto::v1::peer_service_server::{self, PeerServiceServer};
use peerlot_proto::v1::registry_service_server::{self, RegistryServiceServer};
use peerlot_proto::v1::watch_service_server::{self, WatchServiceServer};
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::{Code, Status};
use tonic_health::pb::health_server::{self, HealthServer};
use tonic_reflection::pb::v1::server_reflection_server::ServerReflectionServer;
use tonic_reflection::pb::{v1, v1alpha};

use super::grpc_health::GrpcHealth;
use super::http::Routes;
use super::issuer::IssuerApi;
use super::limits::{Caller, MAX_METADATA_BYTES, MAX_REQUEST_BYTES, metadata_bytes};
use super::reflection::Reflection;
use super::registry::RegistryApi;
use super::request_body::RequestBody;
use super::service::Api;
use super::stats::{Refusal, Stats};
use crate::handle::Handle;

const PEERS: &str = peer_service_server::SERVICE_NAME;
const ISSUER: &str = issuer_service_server::SERVICE_NAME;
const REGISTRY: &str = registry_service_server::SERVICE_NAME;
const WATCH: &str = watch_service_server::SERVICE_NAME;
const HEALTH: &str = health_server::SERVICE_NAME;
const REFLECTION: &str = v1::server_reflection_server::SERVICE_NAME;
const OLD_REFLECTION: &str = v1alpha::server_reflection_server::SERVICE_NAME;
const REFLECTION_METHOD: &str = "ServerReflectionInfo";
const REFLECTION_PATH: &str = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo";

pub struct Router {
    peers: PeerServiceServer<Api>,
    issuer: IssuerServiceServer<IssuerApi>,
    registry: RegistryServiceServer<RegistryApi>,
    watch: WatchServiceServer<Api>,
    health: HealthServer<GrpcHealth>,
    http: Routes,
    stats: Arc<Stats>,
}

impl Router {
    pub fn new(handle: Handle, stats: Arc<Stats>) -> Arc<Self> {
        let stopping = handle.stopping.clone();
        let health = HealthServer::new(GrpcHealth { stopping });
        let registry = RegistryServiceServer::new(RegistryApi(handle.clone()));
        let issuer = IssuerServiceServer::new(IssuerApi(handle.issuer.clone()));
        let api = Arc::new(Api::new(handle.clone(), stats.clone()));
        let peers = PeerServiceServer::from_arc(api.clone());
        let watch = WatchServiceServer::from_arc(api.clone());
        Arc::new(Self {
            peers: peers.max_decoding_message_size(MAX_REQUEST_BYTES),
            issuer: issuer.max_decoding_message_size(MAX_REQUEST_BYTES),
            registry: registry.max_decoding_message_size(MAX_REQUEST_BYTES),
            watch: watch.max_decoding_message_size(MAX_REQUEST_BYTES),
            health: health.max_decoding_message_size(MAX_REQUEST_BYTES),
            http: Routes {
                api,
                handle,
                stats: stats.clone(),
            },
            stats,
        })
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    pub async fn answer_http(&self, head: &Parts, caller: Caller) -> Response<String> {
        self.http.answer(head, caller).await
    }

    pub async fn answer(&self, request: Request<RequestBody>) -> Response<Body> {
        if metadata_bytes(request.headers()) > MAX_METADATA_BYTES {
            return self.too_large("the metadata", MAX_METADATA_BYTES);
        }
        let started = Instant::now();
        let uri = request.uri().clone();
        let path = uri.path().strip_prefix('/').unwrap_or_default();
        let (service, method) = path.split_once('/').unwrap_or_default();
        let mut response = match (service, method) {
            (PEERS, _) => call(self.peers.clone(), request).await,
            (ISSUER, _) => call(self.issuer.clone(), request).await,
            (REGISTRY, _) => call(self.registry.clone(), request).await,
            (WATCH, _) => call(self.watch.clone(), request).await,
            (HEALTH, _) => call(self.health.clone(), request).await,
            (REFLECTION, REFLECTION_METHOD) => reflect(v1::FILE_DESCRIPTOR_SET, request).await,
            (OLD_REFLECTION, REFLECTION_METHOD) => {
                reflect(v1alpha::FILE_DESCRIPTOR_SET, request).await
            }
            _ => Status::unimplemented("no such service or method").into_http(),
        };

        // A call that fails before its first message has its status among the headers.
        let code = response.headers().get(Status::GRPC_STATUS);
        let code = code.map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
        match code {
            Code::InvalidArgument => self.stats.count(Refusal::InvalidRequest),
            Code::PermissionDenied => self.stats.count(Refusal::NotAllowed),
            // This is how tonic reports a message above the limit.
            Code::OutOfRange => response = self.too_large("the request", MAX_REQUEST_BYTES),
            _ => {}
        }
        if matches!(service, PEERS | WATCH) && code != Code::Unimplemented {
            self.stats.observe(method, started.elapsed());
        }
        response
    }

    fn too_large(&self, what: &str, limit: usize) -> Response<Body> {
        self.stats.count(Refusal::RequestTooLarge);
        Status::invalid_argument(format!("{what} is larger than {limit} bytes")).into_http()
    }
}

async fn reflect(
    own_descriptors: &'static [u8],
    mut request: Request<RequestBody>,
) -> Response<Body> {
    *request.uri_mut() = Uri::from_static(REFLECTION_PATH);
    let server = ServerReflectionServer::new(Reflection { own_descriptors });
    call(server.max_decoding_message_size(MAX_REQUEST_BYTES), request).await
}

/// Generated servers are always ready, so there is no `poll_ready` first.
async fn call(
    mut server: impl Service<Request<RequestBody>, Response = Response<Body>, Error = Infallible>,
    request: Request<RequestBody>,
) -> Response<Body> {
    let Ok(response) = server.call(request).await;
    response
}
