//! HTTP and JSON for the calls that read, over HTTP/1 or HTTP/2.
//!
//! Each route turns its query into the gRPC request, makes that call, and prints the response as
//! the command line does. The draw, the rules and the limits are thus those of gRPC.

mod host;
mod prometheus;
mod query;
mod reply;

use std::sync::Arc;
use std::time::Instant;

use hyper::http::request::Parts;
use hyper::{Method, Response, StatusCode};
use peerlot_proto::v1::peer_service_server::PeerService;
use peerlot_proto::v1::{GetAuditRequest, Health};
use tonic::{Request, Status};

use super::limits::{Caller, MAX_METADATA_BYTES, metadata_bytes};
use super::service::Api;
use super::stats::{Refusal, Stats};
use super::status;
use crate::handle::Handle;
use crate::json;
use crate::quoting::quote;
use reply::Failure;

#[derive(Clone, Copy)]
enum Route {
    Peers,
    Members,
    Status,
    Audit,
    Prometheus,
    Health,
}

const ROUTES: [(&str, Route); 6] = [
    ("/v1/peers", Route::Peers),
    ("/v1/members", Route::Members),
    ("/v1/status", Route::Status),
    ("/v1/audit", Route::Audit),
    ("/v1/prometheus", Route::Prometheus),
    ("/healthz", Route::Health),
];

fn route(path: &str) -> Option<Route> {
    let found = ROUTES.iter().find(|(known, _)| *known == path);
    found.map(|&(_, route)| route)
}

/// Whether a request that came over HTTP/2 is meant for these routes. gRPC only ever posts.
pub fn is_meant<Body>(request: &hyper::Request<Body>) -> bool {
    request.method() != Method::POST || route(request.uri().path()).is_some()
}

/// The answer to a request that got no further than `status`.
pub fn refuse(head: &Parts, status: Status) -> Response<String> {
    reply::finish(Failure::from(status).into_response(), &head.method)
}

pub struct Routes {
    pub api: Arc<Api>,
    pub handle: Handle,
    pub stats: Arc<Stats>,
}

impl Routes {
    pub async fn answer(&self, head: &Parts, caller: Caller) -> Response<String> {
        let outcome = match admit(head, caller) {
            Ok(route) => {
                let started = Instant::now();
                let outcome = self.call(route, head.uri.query().unwrap_or("")).await;
                self.stats.observe(head.uri.path(), started.elapsed());
                outcome
            }
            Err(failure) => Err(failure),
        };
        let response = outcome.unwrap_or_else(Failure::into_response);
        match response.status() {
            StatusCode::BAD_REQUEST => self.stats.count(Refusal::InvalidRequest),
            StatusCode::FORBIDDEN => self.stats.count(Refusal::NotAllowed),
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE => {
                self.stats.count(Refusal::RequestTooLarge);
            }
            _ => {}
        }
        reply::finish(response, &head.method)
    }

    async fn call(&self, route: Route, query: &str) -> Result<Response<String>, Failure> {
        let api = &*self.api;
        match route {
            Route::Peers => {
                let request = Request::new(query::draw(query)?);
                let drawn = api.get_peers(request).await?.into_inner();
                let mut response = reply::json(StatusCode::OK, &json::drawn(&drawn))?;
                reply::add_warnings(&mut response, &drawn.warnings);
                Ok(response)
            }
            Route::Members => {
                let request = Request::new(query::members(query)?);
                let listed = api.list_peers(request).await?.into_inner();
                reply::json(StatusCode::OK, &json::listed(&listed))
            }
            Route::Prometheus => {
                let request = query::targets(query)?;
                let service = request.service.to_ascii_lowercase();
                let listed = api.list_peers(Request::new(request)).await?.into_inner();
                let targets = prometheus::targets(&listed.members, &service, &self.handle);
                reply::json(StatusCode::OK, &targets)
            }
            Route::Audit => {
                query::none(query)?;
                let include_window = true;
                let request = Request::new(GetAuditRequest { include_window });
                let audit = api.get_audit(request).await?.into_inner();
                reply::json(StatusCode::OK, &json::Audit::of_node(audit))
            }
            Route::Status => {
                query::none(query)?;
                let status = status::report(&self.handle, &self.stats);
                reply::json(StatusCode::OK, &json::status(&status))
            }
            Route::Health => {
                query::none(query)?;
                let status = status::report(&self.handle, &self.stats);
                let code = match status.health() {
                    Health::Failing => StatusCode::SERVICE_UNAVAILABLE,
                    _ => StatusCode::OK,
                };
                reply::json(code, &json::health(&status))
            }
        }
    }
}

/// Checks all but the query.
fn admit(head: &Parts, caller: Caller) -> Result<Route, Failure> {
    // No browser can reach a Unix socket, and clients make up a host for one.
    if caller == Caller::Anonymous {
        host::check(head)?;
    }
    if metadata_bytes(&head.headers) > MAX_METADATA_BYTES {
        let message = format!("the headers are larger than {MAX_METADATA_BYTES} bytes");
        let code = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
        return Err(Failure::new(code, message));
    }
    let Some(route) = route(head.uri.path()) else {
        let (path, known) = (quote(head.uri.path()), ROUTES.map(|(path, _)| path));
        let message = format!("there is no {path}; expected one of {}", known.join(", "));
        return Err(Failure::new(StatusCode::NOT_FOUND, message));
    };
    if !matches!(head.method, Method::GET | Method::HEAD) {
        let message = "this only reads; use GET or HEAD".to_owned();
        return Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, message));
    }
    Ok(route)
}
