//! The connection and its calls.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Response, Status};

use crate::proto::peer_service_client::PeerServiceClient;
use crate::proto::watch_matching_peers_response::Event as MatchingEvent;
use crate::proto::watch_service_client::WatchServiceClient;
use crate::proto::{
    GetAuditRequest, GetAuditResponse, GetPeersResponse, GetStatusRequest, GetStatusResponse,
    JoinRequest, LeaveRequest, ListPeersRequest, ListPeersResponse, RevokeRequest, SetTagsRequest,
    StreamSamplesRequest, WatchMatchingPeersRequest, WatchPeersRequest,
};
use crate::{Draw, Error, Event, Member, Peer, Selection, Subscription, Tags, Target};

/// The socket of the packaged service.
pub const DEFAULT_SOCKET: &str = "/run/peerlot/api.sock";

/// A healthy daemon answers in well under a millisecond; this allows for a starved machine.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Extra time for a join, which waits for DNS and for another host.
const JOIN_ALLOWANCE: Duration = Duration::from_secs(30);

/// Above gRPC's usual 4 MiB, which the member list of a node with a large memory can exceed.
pub(crate) const MAX_RESPONSE_BYTES: usize = 256 << 20;

/// What the daemon may send ahead of one call's reader.
const CALL_WINDOW_BYTES: u32 = 256 << 10;

/// The most that HTTP/2 allows, so that unread streams together can never fill it and hold up other
/// calls. It reserves no memory. `h2` also sizes its allowance for small frames by it, and closes
/// the connection when unread ones exceed that.
const CONNECTION_WINDOW_BYTES: u32 = i32::MAX as u32;

/// The header by which a daemon shows that it knows the request fields added since the first release.
const REVISION_KEY: &str = "peerlot-api-revision";

/// A connection to a daemon. Clones share it, and it reconnects after the daemon restarts.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) channel: Channel,
    target: Target,
    timeout: Duration,
}

impl Client {
    /// Connects to the daemon's Unix socket, such as [`DEFAULT_SOCKET`].
    pub async fn connect(socket: impl AsRef<Path>) -> Result<Self, Error> {
        let target = Target::Socket(socket.as_ref().to_owned());
        match socket.as_ref().to_str() {
            Some(path) => Self::open(format!("unix://{path}"), target).await,
            None => Err(Error::Connection {
                target,
                cause: "the path is not valid UTF-8".to_owned(),
            }),
        }
    }

    /// Connects to the daemon's `api.listen` port, which serves only the calls that read.
    pub async fn connect_tcp(address: SocketAddr) -> Result<Self, Error> {
        Self::open(format!("http://{address}"), Target::Tcp(address)).await
    }

    async fn open(uri: String, target: Target) -> Result<Self, Error> {
        let failed = |error| Error::from_transport(&error, &target);
        let channel = Endpoint::from_shared(uri)
            .map_err(failed)?
            .connect_timeout(DEFAULT_TIMEOUT)
            .initial_stream_window_size(CALL_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            // Late answers to calls that timed out count as errors, for the connection's whole life.
            .http2_max_local_error_reset_streams(None)
            .connect()
            .await
            .map_err(failed)?;
        Ok(Self {
            channel,
            target,
            timeout: DEFAULT_TIMEOUT,
        })
    }

    /// Sets how long a call may take, 10 seconds otherwise. A join gets 30 seconds more.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Draws up to `count` distinct live peers, never the node itself.
    pub async fn peers(&self, count: u32) -> Result<Vec<Peer>, Error> {
        Ok(self.draw(Draw::new(count)).await?.peers)
    }

    /// Draws peers as `draw` describes.
    pub async fn draw(&self, draw: Draw) -> Result<GetPeersResponse, Error> {
        let is_recent = draw.0.require_healthy || !draw.0.service.is_empty();
        self.read(is_recent, self.stub().get_peers(draw.0)).await
    }

    /// Draws one peer that has `tags` every `interval`, independently each time.
    ///
    /// With a zero interval, samples queue up ahead of the reader and age while they wait.
    pub async fn samples(
        &self,
        tags: Tags,
        interval: Duration,
    ) -> Result<Subscription<Peer>, Error> {
        self.samples_of(Selection::new().tags(tags), interval).await
    }

    /// The same, among the selected peers. It waits while there are none, so it never gives a false
    /// empty answer, and [`Selection::require_healthy`] has no effect.
    pub async fn samples_of(
        &self,
        selection: Selection,
        interval: Duration,
    ) -> Result<Subscription<Peer>, Error> {
        let is_recent = !selection.service.is_empty();
        let request = StreamSamplesRequest {
            tags: selection.tags,
            service: selection.service,
            interval_ms: u32::try_from(interval.as_micros().div_ceil(1000)).unwrap_or(u32::MAX),
            ..Default::default()
        };
        let stream = self
            .read(is_recent, self.stub().stream_samples(request))
            .await?;
        Ok(Subscription::new(stream, self.target.clone(), |m| m.peer))
    }

    /// Lists every peer that a draw could return now, by name.
    pub async fn members(&self) -> Result<Vec<Peer>, Error> {
        self.members_with(Tags::new()).await
    }

    /// Lists the members that have all of `tags`.
    pub async fn members_with(&self, tags: Tags) -> Result<Vec<Peer>, Error> {
        self.members_of(Selection::new().tags(tags)).await
    }

    /// Lists the selected members.
    pub async fn members_of(&self, selection: Selection) -> Result<Vec<Peer>, Error> {
        Ok(self.list(selection, false).await?.peers)
    }

    /// The same, with each one's state, and with the node itself and those that are suspected or
    /// lately gone, where they match.
    pub async fn all_members(&self, selection: Selection) -> Result<Vec<Member>, Error> {
        Ok(self.list(selection, true).await?.members)
    }

    async fn list(&self, selection: Selection, all: bool) -> Result<ListPeersResponse, Error> {
        let is_recent = all || selection.require_healthy || !selection.service.is_empty();
        let request = ListPeersRequest {
            tags: selection.tags,
            service: selection.service,
            require_healthy: selection.require_healthy,
            all,
        };
        self.read(is_recent, self.stub().list_peers(request)).await
    }

    /// Follows the members: a snapshot, then changes, and a new snapshot if the reader lags.
    pub async fn watch(&self) -> Result<Subscription<Event>, Error> {
        let request = WatchPeersRequest {};
        let stream = self.call(self.stub().watch_peers(request)).await?;
        Ok(Subscription::new(stream, self.target.clone(), |m| m.event))
    }

    /// The same, for the selected members. One that stops matching comes once more, not served.
    ///
    /// It ends when the daemon stops. A [`Follower`](crate::Follower) carries on.
    pub async fn watch_of(&self, selection: Selection) -> Result<Subscription<Event>, Error> {
        // An older daemon can answer that too.
        if selection == Selection::new() {
            return self.watch().await;
        }
        let request = WatchMatchingPeersRequest {
            tags: selection.tags,
            service: selection.service,
            require_healthy: selection.require_healthy,
        };
        let stub = WatchServiceClient::new(self.channel.clone());
        let mut stub = stub.max_decoding_message_size(MAX_RESPONSE_BYTES);
        let stream = self.call_recent(stub.watch_matching_peers(request)).await?;
        Ok(Subscription::new(stream, self.target.clone(), |message| {
            message.event.map(|event| match event {
                MatchingEvent::Snapshot(snapshot) => Event::Snapshot(snapshot),
                MatchingEvent::Change(change) => Event::Change(change),
            })
        }))
    }

    /// Asks whether the node is well, and why not.
    pub async fn status(&self) -> Result<GetStatusResponse, Error> {
        self.call(self.stub().get_status(GetStatusRequest {})).await
    }

    /// Fetches the evidence about bias, with the sample that pooling several nodes' audits needs.
    pub async fn audit(&self) -> Result<GetAuditResponse, Error> {
        let request = GetAuditRequest {
            include_window: true,
        };
        self.call(self.stub().get_audit(request)).await
    }

    /// Sets and removes tags in one step, and returns those now in force.
    pub async fn set_tags(&self, set: Tags, remove: Vec<String>) -> Result<Tags, Error> {
        let request = SetTagsRequest { set, remove };
        Ok(self.call(self.stub().set_tags(request)).await?.tags)
    }

    /// Has the node contact `host[:port]`, and returns the peer that answered.
    pub async fn join(&self, address: impl Into<String>) -> Result<Peer, Error> {
        let request = JoinRequest {
            address: address.into(),
        };
        let timeout = self.timeout.saturating_add(JOIN_ALLOWANCE);
        let response = self.call_within(timeout, self.stub().join(request)).await?;
        Ok(response.peer.unwrap_or_default())
    }

    /// Has the node announce that it is leaving, and exit.
    pub async fn leave(&self) -> Result<(), Error> {
        self.call(self.stub().leave(LeaveRequest {})).await?;
        Ok(())
    }

    /// Hands the node the bytes of a signed revocation, to spread by gossip.
    pub async fn revoke(&self, revocation: Vec<u8>) -> Result<(), Error> {
        let request = RevokeRequest { revocation };
        self.call(self.stub().revoke(request)).await?;
        Ok(())
    }

    fn stub(&self) -> PeerServiceClient<Channel> {
        PeerServiceClient::new(self.channel.clone()).max_decoding_message_size(MAX_RESPONSE_BYTES)
    }

    /// Makes a call that reads peers. An older daemon would answer one with `recent_fields` as if
    /// they were not there.
    async fn read<T>(
        &self,
        recent_fields: bool,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let checked = async {
            let response = call.await?;
            let is_understood = !recent_fields || response.metadata().contains_key(REVISION_KEY);
            Ok(response.map(|message| is_understood.then_some(message)))
        };
        let answer = self.call(checked).await?;
        answer.ok_or_else(|| Error::Unsupported(self.target.clone()))
    }

    /// Makes a call that an older daemon does not have.
    async fn call_recent<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let checked = async {
            match call.await {
                Err(status) if status.code() == Code::Unimplemented => Ok(Response::new(None)),
                answer => Ok(answer?.map(Some)),
            }
        };
        let answer = self.call(checked).await?;
        answer.ok_or_else(|| Error::Unsupported(self.target.clone()))
    }

    pub(crate) async fn call<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        self.call_within(self.timeout, call).await
    }

    async fn call_within<T>(
        &self,
        timeout: Duration,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        match tokio::time::timeout(timeout, call).await {
            Ok(Ok(response)) => Ok(response.into_inner()),
            Ok(Err(status)) => Err(Error::from_status(&status, &self.target)),
            Err(_) => Err(Error::Timeout {
                target: self.target.clone(),
                after: timeout,
            }),
        }
    }
}
