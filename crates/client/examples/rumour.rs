//! Spreads a rumour across a testnet, with peerlot choosing whom to tell.
//!
//! ```sh
//! peerlot testnet --dir /tmp/net &
//! cargo run -p peerlot-client --example rumour -- /tmp/net/node-*/api.sock
//! ```
//!
//! Each socket gets a small application of its own, as each host would have. It offers its UDP
//! port as a service. Once it has heard the rumour, it tells one random peer every round.

use std::env;
use std::error::Error;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use peerlot_client::{Client, Draw, Registration, Service};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const SERVICE: &str = "rumour";
const RUMOUR: &str = "the cake is in the kitchen";
const ROUND: Duration = Duration::from_millis(50);
const LIMIT: Duration = Duration::from_secs(60);

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

struct Application {
    name: String,
    client: Client,
    socket: UdpSocket,
    /// The service is offered until this is dropped, or the process dies.
    _registration: Registration,
}

impl Application {
    async fn start(path: &str) -> Result<Self> {
        let client = Client::connect(path).await?;
        let node = client.status().await?.node.unwrap_or_default();
        let gossip = node.addresses.first().ok_or("the node has no address")?;
        let socket = UdpSocket::bind((gossip.parse::<SocketAddr>()?.ip(), 0)).await?;
        let service = Service::new(SERVICE, socket.local_addr()?.port());
        let registration = client.register(service).await?;
        Ok(Self {
            name: node.name,
            client,
            socket,
            _registration: registration,
        })
    }

    /// Waits for the rumour, reports it on `heard`, and passes it on for ever.
    async fn gossip(self, heard: mpsc::Sender<String>) -> Result<()> {
        let mut buffer = [0; 512];
        let length = self.socket.recv(&mut buffer).await?;
        let rumour = &buffer[..length];
        heard
            .send(format!("{} heard {:?}", self.name, str::from_utf8(rumour)?))
            .await?;
        loop {
            let draw = Draw::new(1).service(SERVICE).require_healthy();
            match self.client.draw(draw).await {
                Ok(drawn) => {
                    for endpoint in drawn.peers.iter().filter_map(|peer| peer.endpoints.first()) {
                        self.socket.send_to(rumour, endpoint).await?;
                    }
                }
                Err(error) => eprintln!("{} skips a round: {error}", self.name),
            }
            sleep(ROUND).await;
        }
    }
}

async fn spread(applications: Vec<Application>) -> Result<()> {
    let count = applications.len();
    let first = applications.first().ok_or("usage: rumour SOCKET...")?;
    first
        .socket
        .send_to(RUMOUR.as_bytes(), first.socket.local_addr()?)
        .await?;

    let started = Instant::now();
    let (heard, mut news) = mpsc::channel(count);
    let mut tasks = JoinSet::new();
    for application in applications {
        tasks.spawn(application.gossip(heard.clone()));
    }
    for _ in 0..count {
        tokio::select! {
            Some(line) = news.recv() => println!("{:5} ms  {line}", started.elapsed().as_millis()),
            Some(failed) = tasks.join_next() => failed??,
        }
    }
    println!("All {count} nodes have heard the rumour.");
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let mut applications = Vec::new();
    for path in env::args().skip(1) {
        applications.push(Application::start(&path).await?);
    }
    timeout(LIMIT, spread(applications)).await?
}
