//! The calls that are timed, and the two ways of timing them.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peerlot_client::proto::peer_service_client::PeerServiceClient;
use peerlot_client::proto::{GetPeersRequest, ListPeersRequest};
use tokio::task::JoinSet;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::{dns, http};

/// Calls under way at once when throughput is measured: enough to keep both ends busy.
const CONCURRENCY: usize = 32;

#[derive(Clone, Copy)]
pub enum Call {
    /// `grpc.health.v1.Health/Check` with an empty request, whose answer is one number.
    Empty,
    OnePeer,
    WeightedSpreadTen,
    Http,
    Dns,
}

impl Call {
    /// In the order of declaration, so that a call is also its index.
    pub const ALL: [Self; 5] = [
        Self::Empty,
        Self::OnePeer,
        Self::WeightedSpreadTen,
        Self::Http,
        Self::Dns,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Empty => "empty call",
            Self::OnePeer => "GetPeers, 1 peer",
            Self::WeightedSpreadTen => "GetPeers, 10 weighted and spread",
            Self::Http => "HTTP, 1 peer",
            Self::Dns => "DNS, 1 peer",
        }
    }
}

/// Makes one call at a time.
pub struct Caller {
    health: HealthClient<Channel>,
    peers: PeerServiceClient<Channel>,
    http: http::Client,
    dns: dns::Client,
}

/// Enough callers to saturate the daemon. They share one gRPC connection, as an application's would.
pub async fn connect(socket: &Path, dns: SocketAddr) -> Result<Vec<Caller>> {
    let endpoint = Endpoint::from_shared(format!("unix://{}", socket.display()))?;
    let (channel, mut callers) = (endpoint.connect().await?, Vec::new());
    for _ in 0..CONCURRENCY {
        callers.push(Caller {
            health: HealthClient::new(channel.clone()),
            peers: PeerServiceClient::new(channel.clone()),
            http: http::Client::connect(socket).await?,
            dns: dns::Client::connect(dns).await?,
        });
    }
    Ok(callers)
}

/// Has all the callers call at once, and returns how many calls were answered.
pub async fn saturate(callers: &mut Vec<Caller>, call: Call, duration: Duration) -> Result<usize> {
    let mut tasks = JoinSet::new();
    for mut caller in callers.drain(..) {
        tasks.spawn(async move { (caller.latencies(call, duration).await, caller) });
    }
    let mut answered = 0;
    for (latencies, caller) in tasks.join_all().await {
        answered += latencies?.len();
        callers.push(caller);
    }
    Ok(answered)
}

impl Caller {
    pub async fn held(&mut self) -> Result<usize> {
        let listed = self.peers.list_peers(ListPeersRequest::default()).await?;
        Ok(listed.get_ref().peers.len())
    }

    /// Makes calls one after another, and returns how many microseconds each took.
    pub async fn latencies(&mut self, call: Call, duration: Duration) -> Result<Vec<f64>> {
        let (end, mut latencies) = (Instant::now() + duration, Vec::new());
        while latencies.is_empty() || Instant::now() < end {
            let began = Instant::now();
            self.make(call).await?;
            latencies.push(began.elapsed().as_secs_f64() * 1e6);
        }
        Ok(latencies)
    }

    async fn make(&mut self, call: Call) -> Result<()> {
        let (count, drawn) = match call {
            Call::Empty => {
                self.health.check(HealthCheckRequest::default()).await?;
                return Ok(());
            }
            Call::OnePeer => (1, self.draw(1, "", "").await?),
            Call::WeightedSpreadTen => (10, self.draw(10, "capacity", "zone").await?),
            Call::Http => (1, self.http.draw().await?),
            Call::Dns => (1, self.dns.draw().await?),
        };
        ensure!(drawn == count, "asked for {count}, got {drawn}");
        Ok(())
    }

    async fn draw(&mut self, count: u32, weight_tag: &str, spread_tag: &str) -> Result<usize> {
        let request = GetPeersRequest {
            count: Some(count),
            weight_tag: weight_tag.to_owned(),
            spread_tag: spread_tag.to_owned(),
            ..GetPeersRequest::default()
        };
        Ok(self.peers.get_peers(request).await?.get_ref().peers.len())
    }
}
