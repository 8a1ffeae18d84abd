//! The calls that are timed, all on one connection, and the two ways of timing them.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use peerlot_client::proto::peer_service_client::PeerServiceClient;
use peerlot_client::proto::{GetPeersRequest, ListPeersRequest};
use tokio::task::JoinSet;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

/// Calls under way at once when throughput is measured: enough to keep both ends busy.
const CONCURRENCY: usize = 32;

#[derive(Clone, Copy)]
pub enum Call {
    /// `grpc.health.v1.Health/Check` with an empty request, whose answer is one number.
    Empty,
    OnePeer,
    WeightedSpreadTen,
}

impl Call {
    /// The floor comes first.
    pub const ALL: [Self; 3] = [Self::Empty, Self::OnePeer, Self::WeightedSpreadTen];

    pub fn name(self) -> &'static str {
        match self {
            Self::Empty => "empty call",
            Self::OnePeer => "GetPeers, 1 peer",
            Self::WeightedSpreadTen => "GetPeers, 10 weighted and spread",
        }
    }
}

#[derive(Clone)]
pub struct Caller {
    health: HealthClient<Channel>,
    peers: PeerServiceClient<Channel>,
}

impl Caller {
    pub async fn connect(socket: &Path) -> Result<Self> {
        let endpoint = Endpoint::from_shared(format!("unix://{}", socket.display()))?;
        let channel = endpoint.connect().await?;
        Ok(Self {
            health: HealthClient::new(channel.clone()),
            peers: PeerServiceClient::new(channel),
        })
    }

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

    /// Makes many calls at once, and returns how many were answered.
    pub async fn saturate(&self, call: Call, duration: Duration) -> Result<usize> {
        let mut callers = JoinSet::new();
        for _ in 0..CONCURRENCY {
            let mut caller = self.clone();
            callers.spawn(async move { caller.latencies(call, duration).await });
        }
        let mut answered = 0;
        for latencies in callers.join_all().await {
            answered += latencies?.len();
        }
        Ok(answered)
    }

    async fn make(&mut self, call: Call) -> Result<()> {
        let (count, weight_tag, spread_tag) = match call {
            Call::Empty => {
                self.health.check(HealthCheckRequest::default()).await?;
                return Ok(());
            }
            Call::OnePeer => (1, "", ""),
            Call::WeightedSpreadTen => (10, "capacity", "zone"),
        };
        let request = GetPeersRequest {
            count: Some(count),
            weight_tag: weight_tag.to_owned(),
            spread_tag: spread_tag.to_owned(),
            ..GetPeersRequest::default()
        };
        let drawn = self.peers.get_peers(request).await?.get_ref().peers.len();
        ensure!(drawn == count as usize, "asked for {count}, got {drawn}");
        Ok(())
    }
}
