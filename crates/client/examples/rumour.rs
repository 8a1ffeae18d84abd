//! Spreads a rumour across a testnet, with peerlot choosing whom to tell.
//!
//! ```sh
//! peerlot testnet --dir /tmp/net &
//! cargo run -p peerlot-client --example rumour -- /tmp/net/node-*/api.sock
//! ```
//!
//! Each socket gets a small application of its own, as each host would have. It publishes its UDP
//! port as a tag. Once it has heard the rumour, it tells one random peer every round.

use std::error::Error;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{env, process};

use peerlot_client::{Client, Draw, Peer, Tags};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const RUMOUR: &str = "the cake is in the kitchen";
const ROUND: Duration = Duration::from_millis(50);
const LIMIT: Duration = Duration::from_secs(60);

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

struct Application {
    name: String,
    client: Client,
    socket: UdpSocket,
    /// Tags the applications of this run, so that draws skip nodes that run none.
    run: String,
}

impl Application {
    async fn start(path: &str) -> Result<Self> {
        let client = Client::connect(path).await?;
        let node = client.status().await?.node.unwrap_or_default();
        let socket = UdpSocket::bind(address(&node, 0)?).await?;
        let run = process::id().to_string();
        let tags = Tags::from([
            ("rumour".into(), run.clone()),
            (
                "rumour_port".into(),
                socket.local_addr()?.port().to_string(),
            ),
        ]);
        client.set_tags(tags, Vec::new()).await?;
        Ok(Self {
            name: node.name,
            client,
            socket,
            run,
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
            let draw = Draw::new(1).tag("rumour", &self.run);
            for peer in self.client.draw(draw).await?.peers {
                let port = peer.tags.get("rumour_port").ok_or("a peer has no port")?;
                self.socket
                    .send_to(rumour, address(&peer, port.parse()?)?)
                    .await?;
            }
            sleep(ROUND).await;
        }
    }
}

/// A port on the peer's host.
fn address(peer: &Peer, port: u16) -> Result<SocketAddr> {
    let gossip = peer.addresses.first().ok_or("a peer has no address")?;
    Ok((gossip.parse::<SocketAddr>()?.ip(), port).into())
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
    let clients: Vec<_> = applications.iter().map(|app| app.client.clone()).collect();
    let outcome = timeout(LIMIT, spread(applications)).await;
    for client in clients {
        let keys = vec!["rumour".into(), "rumour_port".into()];
        client.set_tags(Tags::new(), keys).await?;
    }
    outcome?
}
