//! A member that tells one daemon of many peers, over the real protocol.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use peerlot_gossip::Message;
use peerlot_gossip::limits::MAX_ITEMS;
use peerlot_identity::{Claims, NodeKey, Record, Tags};
use peerlot_transport::Link;
use rand::Rng;
use tokio::time::{MissedTickBehavior, interval, timeout};

use crate::live::member::{Issuer, Puppet, claims};

const ZONES: usize = 5;
/// With a ping for each change, this is all the messages that a daemon allows one peer.
pub const CHANGES_PER_SECOND: u32 = 100;

pub struct Feeder {
    link: Link,
    _puppet: Puppet,
    peers: Vec<(NodeKey, Record)>,
    /// What every peer advertises.
    address: SocketAddr,
    signed: usize,
}

impl Feeder {
    /// Enrols `count` peers under the authority in the folder `ca`, and hands the daemon their
    /// records. They all give `address` as theirs.
    pub async fn feed(
        daemon: SocketAddr,
        ca: &Path,
        count: usize,
        address: SocketAddr,
        rng: &mut impl Rng,
    ) -> Result<Self> {
        let issuer = Issuer::open(ca)?;
        let enrol = |number| issuer.identity(format!("node-{number}"), address, rng);
        let peers = (0..count).map(enrol).collect::<Result<_>>()?;
        let puppet = issuer.puppet("feeder".into(), Ipv4Addr::LOCALHOST.into(), rng)?;
        let mut feeder = Self {
            link: puppet.endpoint.dial(daemon, None).await?,
            _puppet: puppet,
            peers,
            address,
            signed: 0,
        };
        // That is the daemon's greeting. With no other link to pass news on from, it then only answers.
        feeder.link.receive().await?;
        while feeder.signed < count {
            let batch = (count - feeder.signed).min(MAX_ITEMS);
            feeder.send_records(batch).await?;
        }
        Ok(feeder)
    }

    /// Sends a new record of one peer after another, and pings between them. Returns the pings'
    /// round trips in microseconds.
    pub async fn keep_changing(&mut self, duration: Duration) -> Result<Vec<f64>> {
        let mut pace = interval(Duration::from_secs(1) / (2 * CHANGES_PER_SECOND));
        pace.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let (began, mut round_trips) = (Instant::now(), Vec::new());
        while began.elapsed() < duration {
            pace.tick().await;
            self.send_records(1).await?;
            pace.tick().await;
            let sent = Instant::now();
            self.link.send_datagram(Message::Ping.encode());
            timeout(Duration::from_secs(5), self.link.receive()).await??;
            round_trips.push(sent.elapsed().as_secs_f64() * 1e6);
        }
        Ok(round_trips)
    }

    async fn send_records(&mut self, count: usize) -> Result<()> {
        let records = (0..count).map(|_| self.sign_next());
        let news = Message::News {
            records: records.collect::<Result<_>>()?,
            revocations: Vec::new(),
            reports: Vec::new(),
        };
        Ok(self.link.send(news.encode()).await?)
    }

    fn sign_next(&mut self) -> Result<Arc<Record>> {
        let number = self.signed % self.peers.len();
        self.signed += 1;
        let claims = Claims {
            tags: Tags::from([
                ("zone".into(), format!("zone-{}", number % ZONES)),
                ("capacity".into(), (1 + number % 8).to_string()),
            ]),
            ..claims(self.address, self.signed as u64)
        };
        let (key, first) = &self.peers[number];
        Ok(Arc::new(Record::sign(key, first.certificate(), &claims)?))
    }
}
