//! Times GetPeers with 1,024 peers held, against an empty call on the same socket:
//!
//! ```sh
//! cargo test --release --bin peerlot speed -- --ignored --nocapture
//! ```
//!
//! The empty call is a health check. The kinds of call take turns, so that a busy machine slows
//! them all alike.

use std::time::{Duration, Instant};

use peerlot_client::{Client, Draw};
use peerlot_gossip::ChangeKind;
use tokio::task::JoinSet;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use super::Listeners;
use super::testing::{Publisher, numbered_record};
use crate::settings::Settings;

const HELD: u16 = 1024;
const TURNS: usize = 15;
const CALLS_PER_TURN: usize = 128;
const CALLS_IN_FLIGHT: usize = 16;

#[derive(Clone)]
enum Call {
    Empty(HealthClient<Channel>),
    Draw(Client, Box<Draw>, usize),
}

impl Call {
    async fn make(&mut self) {
        match self {
            Self::Empty(health) => drop(health.check(HealthCheckRequest::default()).await.unwrap()),
            Self::Draw(client, draw, count) => {
                let drawn = client.draw(Draw::clone(draw)).await.unwrap();
                assert_eq!(drawn.peers.len(), *count);
            }
        }
    }

    /// The time for one turn's calls, with several in flight.
    async fn burst(&self) -> Duration {
        let started = Instant::now();
        let callers = (0..CALLS_IN_FLIGHT).map(|_| self.clone());
        let callers = callers.map(|mut call| async move {
            for _ in 0..CALLS_PER_TURN / CALLS_IN_FLIGHT {
                call.make().await;
            }
        });
        JoinSet::from_iter(callers).join_all().await;
        started.elapsed()
    }
}

fn median_seconds(times: &mut [Duration]) -> f64 {
    times.sort_unstable();
    times[times.len() / 2].as_secs_f64()
}

#[tokio::test]
#[ignore = "a measurement"]
async fn speed_of_draws_beside_an_empty_call() {
    let node = Publisher::new();
    for n in 1..=HELD {
        let (zone, capacity) = ((n % 4).to_string(), (1 + n % 7).to_string());
        let tags = [("zone", &*zone), ("capacity", &*capacity)];
        node.publish(ChangeKind::Added, numbered_record(n, &[], &tags));
    }
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("peerlot.toml");
    let settings = Settings::of_text(&file, "api.socket = 'api.sock'").unwrap();
    let server = Listeners::bind(&settings)
        .unwrap()
        .serve(node.handle.clone())
        .unwrap();

    let socket = &settings.api.socket;
    let endpoint = Endpoint::from_shared(format!("unix://{}", socket.display())).unwrap();
    let health = HealthClient::new(endpoint.connect().await.unwrap());
    let client = Client::connect(socket).await.unwrap();
    let draw = |draw, count| Call::Draw(client.clone(), Box::new(draw), count);
    let weighted = Draw::new(10).weight_tag("capacity").spread_tag("zone");
    let mut kinds = [
        ("empty call", Call::Empty(health)),
        ("1 peer", draw(Draw::new(1), 1)),
        ("1 peer by tag", draw(Draw::new(1).tag("zone", "0"), 1)),
        ("10 peers", draw(Draw::new(10), 10)),
        ("10 weighted, spread", draw(weighted, 10)),
    ]
    .map(|(name, call)| (name, call, Vec::new(), Vec::new()));

    for _ in 0..TURNS {
        for (_, call, latencies, bursts) in &mut kinds {
            for _ in 0..CALLS_PER_TURN {
                let started = Instant::now();
                call.make().await;
                latencies.push(started.elapsed());
            }
            bursts.push(call.burst().await);
        }
    }
    server.stop();

    let results = kinds.map(|(name, _, mut latencies, mut bursts)| {
        let rate = CALLS_PER_TURN as f64 / median_seconds(&mut bursts);
        (name, median_seconds(&mut latencies) * 1e6, rate)
    });
    let (_, empty_latency, empty_rate) = results[0];
    println!("{:20}  median µs  ratio  calls/s  ratio", "");
    for (name, latency, rate) in results {
        let (slower, faster) = (latency / empty_latency, rate / empty_rate);
        println!("{name:20}  {latency:9.1}  {slower:5.2}  {rate:7.0}  {faster:5.2}");
    }
}
