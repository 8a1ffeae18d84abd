//! `peerlot.v1.PeerService` and `WatchService`: reads come from snapshots, and changes go to the
//! gossip loop.

use std::sync::Arc;

use peerlot_proto::v1::peer_service_server::PeerService;
use peerlot_proto::v1::watch_matching_peers_response::Event as MatchingEvent;
use peerlot_proto::v1::watch_peers_response::Event;
use peerlot_proto::v1::watch_service_server::WatchService;
use peerlot_proto::v1::{
    GetAuditRequest, GetAuditResponse, GetPeersRequest, GetPeersResponse, GetStatusRequest,
    GetStatusResponse, JoinRequest, JoinResponse, LeaveRequest, LeaveResponse, ListPeersRequest,
    ListPeersResponse, RevokeRequest, RevokeResponse, SetTagsRequest, SetTagsResponse,
    StreamSamplesRequest, StreamSamplesResponse, WatchMatchingPeersRequest,
    WatchMatchingPeersResponse, WatchPeersRequest, WatchPeersResponse,
};
use tokio::sync::oneshot;
use tokio_stream::StreamExt;
use tonic::codegen::BoxStream;
use tonic::metadata::MetadataValue;
use tonic::{Request, Response, Status};

use super::draw::Draws;
use super::limits::{Caller, MAX_TAGS};
use super::shutdown::stopping;
use super::stats::Stats;
use super::{audit, convert, guard, members, status, streams};
use crate::handle::{Command, Handle};
use crate::quoting::quote;

pub type Answer<T> = Result<Response<T>, Status>;

/// A daemon ignores request fields that it does not know. With this header it tells a client that it
/// knows `service`, `require_healthy` and `all`.
const REVISION: (&str, &str) = ("peerlot-api-revision", "2");

pub struct Api {
    handle: Handle,
    stats: Arc<Stats>,
    draws: Draws,
}

impl Api {
    pub fn new(handle: Handle, stats: Arc<Stats>) -> Self {
        Self {
            handle,
            stats,
            draws: Draws::default(),
        }
    }

    /// Has the gossip loop carry out a command, and waits for the outcome.
    async fn ask<T>(
        &self,
        command: impl FnOnce(oneshot::Sender<T>) -> Command,
    ) -> Result<T, Status> {
        let (done, outcome) = oneshot::channel();
        let sent = self.handle.commands.send(command(done)).await;
        sent.map_err(|_| stopping())?;
        outcome.await.map_err(|_| stopping())
    }
}

/// The request's message, if its caller may change the node.
pub fn from_admin<T>(request: Request<T>) -> Result<T, Status> {
    match request.extensions().get() {
        Some(Caller::Admin) => Ok(request.into_inner()),
        Some(Caller::Member) => Err(Status::permission_denied(
            "only root and the daemon's own user may change the node; try again with sudo",
        )),
        Some(Caller::Anonymous) | None => Err(Status::permission_denied(
            "the TCP port only reads; use the Unix socket, as root or the daemon's own user",
        )),
    }
}

/// A plain draw goes without the header, which would slow it.
fn respond<T>(message: T, with_revision: bool) -> Response<T> {
    let mut response = Response::new(message);
    if with_revision {
        let (key, value) = REVISION;
        (response.metadata_mut()).insert(key, MetadataValue::from_static(value));
    }
    response
}

/// A service of its own, since Rust programs implement `PeerService` and copy its `WatchPeersRequest`.
/// A new method in the one, or a filter in the other, would break them.
#[tonic::async_trait]
impl WatchService for Api {
    type WatchMatchingPeersStream = BoxStream<WatchMatchingPeersResponse>;

    async fn watch_matching_peers(
        &self,
        request: Request<WatchMatchingPeersRequest>,
    ) -> Answer<Self::WatchMatchingPeersStream> {
        let request = request.into_inner();
        let require_healthy = request.require_healthy;
        let open = || streams::watch(self.handle.clone(), request);
        let events = match require_healthy {
            true => guard::watch(self.handle.clone(), open)?,
            false => open()?,
        };
        let matching = events.map(|message| {
            let event = message?.event.map(|event| match event {
                Event::Snapshot(snapshot) => MatchingEvent::Snapshot(snapshot),
                Event::Change(change) => MatchingEvent::Change(change),
            });
            Ok(WatchMatchingPeersResponse { event })
        });
        Ok(Response::new(Box::pin(matching)))
    }
}

#[tonic::async_trait]
impl PeerService for Api {
    type StreamSamplesStream = BoxStream<StreamSamplesResponse>;
    type WatchPeersStream = BoxStream<WatchPeersResponse>;

    async fn get_peers(&self, request: Request<GetPeersRequest>) -> Answer<GetPeersResponse> {
        let request = request.into_inner();
        let with_revision = request.require_healthy || !request.service.is_empty();
        let peers = guard::peers(&self.handle, request.require_healthy)?;
        let drawn = self.draws.answer(&peers, request, &mut rand::rng())?;
        Ok(respond(drawn, with_revision))
    }

    async fn stream_samples(
        &self,
        request: Request<StreamSamplesRequest>,
    ) -> Answer<Self::StreamSamplesStream> {
        let samples = streams::samples(self.handle.clone(), request.into_inner())?;
        Ok(respond(samples, true))
    }

    async fn list_peers(&self, request: Request<ListPeersRequest>) -> Answer<ListPeersResponse> {
        let listed = members::list(&self.handle, request.into_inner())?;
        Ok(respond(listed, true))
    }

    async fn watch_peers(&self, _: Request<WatchPeersRequest>) -> Answer<Self::WatchPeersStream> {
        streams::watch(self.handle.clone(), Default::default()).map(Response::new)
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        Ok(Response::new(status::report(&self.handle, &self.stats)))
    }

    async fn get_audit(&self, request: Request<GetAuditRequest>) -> Answer<GetAuditResponse> {
        let snapshot = self.ask(|done| Command::Audit { done }).await?;
        let status = self.handle.status.load();
        Ok(Response::new(audit::answer(
            snapshot,
            &status,
            request.into_inner(),
        )))
    }

    async fn set_tags(&self, request: Request<SetTagsRequest>) -> Answer<SetTagsResponse> {
        let SetTagsRequest { set, remove } = from_admin(request)?;
        if set.len().max(remove.len()) > MAX_TAGS {
            let message = format!("one call can set or remove at most {MAX_TAGS} tags");
            return Err(Status::invalid_argument(message));
        }
        if let Some(key) = remove.iter().find(|key| set.contains_key(*key)) {
            let message = format!("the tag {} is both set and removed", quote(key));
            return Err(Status::invalid_argument(message));
        }
        let outcome = self.ask(|done| Command::SetTags { set, remove, done });
        let tags = outcome.await?.map_err(Status::invalid_argument)?;
        Ok(Response::new(SetTagsResponse { tags }))
    }

    async fn join(&self, request: Request<JoinRequest>) -> Answer<JoinResponse> {
        let JoinRequest { address } = from_admin(request)?;
        let seed = address.parse().map_err(|error| {
            Status::invalid_argument(format!("cannot join {}: {error}", quote(&address)))
        })?;
        let outcome = self.ask(|done| Command::Join { seed, done });
        let record = outcome.await?.map_err(Status::failed_precondition)?;
        let peer = Some(convert::peer(&record, &self.handle.peers.load().hidden));
        Ok(Response::new(JoinResponse { peer }))
    }

    async fn leave(&self, request: Request<LeaveRequest>) -> Answer<LeaveResponse> {
        from_admin(request)?;
        self.ask(|done| Command::Leave { done }).await?;
        Ok(Response::new(LeaveResponse {}))
    }

    async fn revoke(&self, request: Request<RevokeRequest>) -> Answer<RevokeResponse> {
        let RevokeRequest { revocation } = from_admin(request)?;
        let outcome = self.ask(|done| Command::Revoke { revocation, done });
        outcome.await?.map_err(Status::invalid_argument)?;
        Ok(Response::new(RevokeResponse {}))
    }
}
