//! A member that tells one daemon of many peers, over the real protocol.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use peerlot_gossip::limits::MAX_ITEMS;
use peerlot_gossip::{MAX_MESSAGE_BYTES, Message};
use peerlot_identity::{
    Authority, AuthorityKey, Certificate, Claims, Enrolment, NodeKey, Record, Tags,
};
use peerlot_transport::{Credentials, Endpoint, Link, Options};
use rand::{Rng, RngExt};
use tokio::time::{MissedTickBehavior, interval, timeout};

/// Outlasts any run.
const VALIDITY: u64 = 3600;
const ZONES: usize = 5;
/// With a ping for each change, this is all the messages that a daemon allows one peer.
pub const CHANGES_PER_SECOND: u32 = 100;

pub struct Feeder {
    link: Link,
    _endpoint: Endpoint,
    peers: Vec<(NodeKey, Certificate)>,
    /// What every peer advertises.
    address: SocketAddr,
    signed: usize,
}

fn unix_now() -> u64 {
    let since = SystemTime::UNIX_EPOCH.elapsed();
    since.unwrap_or_default().as_secs()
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
        let authority = AuthorityKey::from_pem(&fs::read_to_string(ca.join("authority.key"))?)?;
        let authorities = Authority::from_pem(&fs::read_to_string(ca.join("authority.cert"))?)?;
        let mut enrol = |number: usize| -> Result<_> {
            let key = NodeKey::from_seed(rng.random());
            let certificate = authority.issue(&Enrolment {
                node: key.id(),
                name: format!("node-{number}"),
                not_before: unix_now(),
                not_after: unix_now() + VALIDITY,
                tags: Tags::new(),
            })?;
            Ok((key, certificate))
        };
        let peers = (0..count).map(&mut enrol).collect::<Result<_>>()?;
        let (key, certificate) = enrol(count)?;
        let credentials = Credentials {
            key,
            certificate,
            authorities,
        };
        let options = Options {
            offload: true,
            max_message_bytes: MAX_MESSAGE_BYTES,
        };
        let endpoint = Endpoint::bind((Ipv4Addr::LOCALHOST, 0).into(), credentials, options)?;
        let mut feeder = Self {
            link: endpoint.dial(daemon, None).await?,
            _endpoint: endpoint,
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
            addresses: vec![self.address],
            tags: Tags::from([
                ("zone".into(), format!("zone-{}", number % ZONES)),
                ("capacity".into(), (1 + number % 8).to_string()),
            ]),
            sequence: self.signed as u64,
            issued: unix_now(),
            expires: unix_now() + VALIDITY,
            left: false,
        };
        let (key, certificate) = &self.peers[number];
        Ok(Arc::new(Record::sign(key, certificate, &claims)?))
    }
}
