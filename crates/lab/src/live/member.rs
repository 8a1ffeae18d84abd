//! Certified members that the lab plays itself.

use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use peerlot_gossip::{Config, Counters, Intake, MAX_MESSAGE_BYTES, Message, Now};
use peerlot_identity::{
    Authority, AuthorityKey, Claims, Enrolment, NodeKey, Record, Tags, Verifier,
};
use peerlot_transport::{Credentials, Endpoint, Link, Options};
use rand::{Rng, RngExt};

/// Outlasts any experiment.
const VALIDITY: u64 = 24 * 3600;

/// A testnet's authority.
#[derive(Clone)]
pub struct Issuer {
    key: AuthorityKey,
    authorities: Vec<Authority>,
}

/// A member with a socket.
pub struct Puppet {
    pub key: NodeKey,
    pub record: Arc<Record>,
    pub endpoint: Endpoint,
}

pub fn unix_now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}

pub fn is_local(ip: IpAddr) -> bool {
    match ip.to_canonical() {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_private(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unique_local(),
    }
}

impl Issuer {
    /// Reads a folder that `peerlot ca init` made.
    pub fn open(dir: &Path) -> Result<Self> {
        let read = |name| {
            let path = dir.join(name);
            fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        Ok(Self {
            key: AuthorityKey::from_pem(&read("authority.key")?).context("authority.key")?,
            authorities: Authority::from_pem(&read("authority.cert")?).context("authority.cert")?,
        })
    }

    /// An authority that no daemon trusts. Its members trust this one, so they finish handshakes.
    pub fn stranger(&self, rng: &mut impl Rng) -> Self {
        Self {
            key: AuthorityKey::from_seed(rng.random()),
            authorities: self.authorities.clone(),
        }
    }

    /// A new key, and its record at `address`.
    pub fn identity(
        &self,
        name: String,
        address: SocketAddr,
        rng: &mut impl Rng,
    ) -> Result<(NodeKey, Record)> {
        let (key, now) = (NodeKey::from_seed(rng.random()), unix_now());
        let not_after = self
            .authorities
            .iter()
            .map(Authority::not_after)
            .fold(now + VALIDITY, u64::min);
        let certificate = self.key.issue(&Enrolment {
            node: key.id(),
            name,
            not_before: now,
            not_after,
            tags: Tags::new(),
        })?;
        let record = Record::sign(&key, &certificate, &claims(address, now))?;
        Ok((key, record))
    }

    /// A new member that listens on a free port of `ip`.
    pub fn puppet(&self, name: String, ip: IpAddr, rng: &mut impl Rng) -> Result<Puppet> {
        ensure!(
            is_local(ip),
            "{ip} is neither a loopback nor a private address"
        );
        // The port is not known until the socket exists, and the socket needs the certificate.
        let (key, draft) = self.identity(name, (ip, 1).into(), rng)?;
        let certificate = draft.certificate().clone();
        let credentials = Credentials {
            key: key.clone(),
            certificate: certificate.clone(),
            authorities: self.authorities.clone(),
        };
        let options = Options {
            offload: true,
            max_message_bytes: MAX_MESSAGE_BYTES,
        };
        let endpoint = Endpoint::bind((ip, 0).into(), credentials, options)
            .with_context(|| format!("cannot listen on {ip}"))?;
        let record = Record::sign(
            &key,
            &certificate,
            &claims(endpoint.local_addr(), unix_now()),
        )?;
        Ok(Puppet {
            key,
            record: Arc::new(record),
            endpoint,
        })
    }

    pub fn reader(&self) -> Reader {
        let intake = Intake::new(
            &Config::default(),
            Verifier::new(self.authorities.clone()),
            0,
        );
        Reader {
            intake,
            elapsed: Duration::ZERO,
        }
    }
}

pub fn claims(address: SocketAddr, sequence: u64) -> Claims {
    let issued = unix_now();
    Claims {
        addresses: vec![address],
        sequence,
        issued,
        expires: issued + VALIDITY,
        ..Claims::default()
    }
}

impl Puppet {
    pub fn hello(&self) -> Bytes {
        Message::Hello {
            record: self.record.clone(),
            instance: 0,
        }
        .encode()
    }
}

/// Decodes what daemons send.
pub struct Reader {
    intake: Intake,
    elapsed: Duration,
}

impl Reader {
    pub fn read(&mut self, link: &Link, bytes: Bytes) -> Option<Message> {
        // A clock that races, so that the daemons are never rate-limited.
        self.elapsed += Duration::from_secs(60);
        let now = Now {
            elapsed: self.elapsed,
            unix: unix_now(),
        };
        self.intake
            .open(
                now,
                link.certificate().node(),
                bytes,
                &mut Counters::default(),
            )
            .ok()?
    }
}

#[cfg(test)]
mod tests {
    use super::is_local;

    #[test]
    fn only_loopback_and_private_addresses_count_as_local() {
        let local = |text: &str| is_local(text.parse().unwrap());
        assert!(
            ["127.0.0.9", "10.1.2.3", "172.18.0.2", "::1", "fd00::1"]
                .into_iter()
                .all(local)
        );
        assert!(
            ![
                "192.0.2.1",
                "169.254.0.1",
                "0.0.0.0",
                "2001:db8::1",
                "::ffff:192.0.2.1"
            ]
            .into_iter()
            .any(local)
        );
    }
}
