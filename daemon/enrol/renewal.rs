//! Keeps a node's certificate and its trusted authorities up to date, by asking the issuer.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use peerlot_identity::Certificate;
use peerlot_transport::{Credentials, Endpoint};
use rand::RngExt;
use tokio::sync::{Notify, watch};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use super::client::{Caller, Failure};
use super::issuer::LONGEST_WAIT;
use super::issuer::service::Service;
use super::saving;
use super::wire::{Grant, Refusal, Request};
use crate::clock::unix_now;
use crate::settings::{Seed, Settings};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(600);
/// The node is out of the cluster meanwhile, so it asks more often.
const LONGEST_RETRY_WHEN_EXPIRED: Duration = Duration::from_secs(10);
/// An issuer that only restarts should not make every node warn.
const LONGEST_SILENT_FAILURE: Duration = Duration::from_secs(300);
/// Asking a member that is no issuer costs it a failed handshake, of which it allows a few a second.
const SEARCH_PAUSE: Duration = Duration::from_secs(2);
const MAX_SEEDS_ASKED: usize = 4;

/// What the daemon has in force, which a reload changes.
#[derive(Clone)]
pub struct InForce {
    pub settings: Arc<Settings>,
    pub credentials: Credentials,
}

pub enum News {
    Granted(Grant),
    /// Why renewal is failing, or `None` once it works.
    Trouble(Option<String>),
}

pub struct Renewal {
    pub in_force: watch::Receiver<InForce>,
    pub endpoint: Endpoint,
    /// The issuer in this very daemon, if it is one.
    pub issuer: Option<Service>,
    /// The addresses of a few peers at random.
    pub some_peers: Box<dyn Fn() -> Vec<SocketAddr> + Send + Sync>,
    pub tell: Box<dyn Fn(News) + Send + Sync>,
    /// Makes it ask at once.
    pub wake: Arc<Notify>,
}

/// What lasts from one attempt to the next.
#[derive(Default)]
struct Memory {
    /// Where the issuer last answered.
    found: Option<SocketAddr>,
    last_search: Option<Instant>,
    failing_since: Option<Instant>,
    /// A grant is in force that the disk has not taken.
    unsaved: bool,
}

impl Renewal {
    pub async fn run(self) {
        let mut memory = Memory::default();
        loop {
            let in_force = self.in_force.borrow().clone();
            let outcome = match in_force.settings.renews() {
                true => self.attempt(&in_force, &mut memory).await,
                false => Ok(Duration::from_secs(LONGEST_WAIT)),
            };
            let (wait, trouble) = match outcome {
                Ok(wait) => {
                    memory.failing_since = None;
                    (wait, None)
                }
                Err(error) => {
                    let failing = memory
                        .failing_since
                        .get_or_insert_with(Instant::now)
                        .elapsed();
                    let certificate = self.in_force.borrow().credentials.certificate.clone();
                    let is_final = matches!(error.downcast_ref(), Some(Failure::Refused(it)) if !it.may_pass());
                    let is_worth_telling =
                        is_final || is_worth_telling(&certificate, failing, unix_now());
                    let trouble = is_worth_telling.then(|| format!("{error:#}"));
                    (
                        jittered(retry_after(&certificate, failing, unix_now())),
                        trouble,
                    )
                }
            };
            (self.tell)(News::Trouble(trouble));
            let _ = timeout(wait, self.wake.notified()).await;
        }
    }

    /// Returns how long to wait until the next.
    async fn attempt(&self, in_force: &InForce, memory: &mut Memory) -> Result<Duration> {
        let grant = self.ask(in_force, memory).await?;
        let wait = match grant.ask_again_in {
            LONGEST_WAIT.. => jittered(Duration::from_secs(LONGEST_WAIT)),
            seconds => Duration::from_secs(seconds.max(1)),
        };
        let Credentials {
            certificate,
            authorities,
            ..
        } = &in_force.credentials;
        let is_new = grant.certificate != *certificate || grant.authorities != *authorities;
        if is_new {
            // A certificate that this host's clock rejects would be worse than the one it has.
            grant.certificate.check_time(unix_now()).map_err(|error| {
                anyhow::anyhow!("the issuer's certificate is {error}; compare the clocks")
            })?;
            (self.tell)(News::Granted(grant.clone()));
        }
        if is_new || memory.unsaved {
            let settings = in_force.settings.clone();
            let saved = spawn_blocking(move || saving::save(&settings, &grant)).await?;
            memory.unsaved = saved.is_err();
            saved?;
        }
        Ok(wait)
    }

    async fn ask(&self, in_force: &InForce, memory: &mut Memory) -> Result<Grant, Failure> {
        let Credentials {
            key,
            certificate,
            authorities,
        } = &in_force.credentials;
        let request = Request {
            certificate: certificate.bytes().to_vec(),
            trusted: authorities
                .iter()
                .map(|it| it.id().as_bytes().to_vec())
                .collect(),
            ..Request::default()
        };
        if let Some(issuer) = &self.issuer {
            let node = key.id();
            let answer = issuer.call(move |issuer, now| issuer.answer(node, &request, now));
            return answer
                .await
                .unwrap_or(Err(Refusal::Busy))
                .map_err(Failure::Refused);
        }
        let caller = Caller {
            key,
            endpoint: Some(&self.endpoint),
            accepts: &|offered| {
                authorities
                    .iter()
                    .any(|it| it.fingerprint() == offered.fingerprint())
            },
        };
        let settings = &in_force.settings;
        let mut known = Vec::from_iter(memory.found.map(Seed::Address));
        known.extend(settings.renew_from.iter().cloned());
        let may_search = memory
            .last_search
            .is_none_or(|it| it.elapsed() >= SEARCH_PAUSE);
        let (grant, found) = match caller.ask(&known, &request).await {
            // It may have moved. It is still a member, and only it can prove that it is the issuer.
            Err(failure)
                if may_search
                    && !matches!(failure, Failure::Refused(_))
                    && !failure.is_overload() =>
            {
                memory.last_search = Some(Instant::now());
                let seeds = settings.seeds.iter().filter(|seed| !known.contains(seed));
                let mut others = Vec::from_iter(seeds.take(MAX_SEEDS_ASKED).cloned());
                others.extend(
                    (self.some_peers)()
                        .into_iter()
                        .map(Seed::Address)
                        .filter(|it| !known.contains(it)),
                );
                caller
                    .ask(&others, &request)
                    .await
                    .map_err(|other| match other {
                        Failure::Refused(_) => other,
                        _ => failure,
                    })?
            }
            outcome => outcome?,
        };
        memory.found = Some(found);
        Ok(grant)
    }
}

fn life(certificate: &Certificate) -> Duration {
    Duration::from_secs(certificate.not_after() - certificate.not_before())
}

fn is_worth_telling(certificate: &Certificate, failing: Duration, now: u64) -> bool {
    let left = Duration::from_secs(certificate.not_after().saturating_sub(now));
    failing >= LONGEST_SILENT_FAILURE.min(life(certificate) / 12) || left <= life(certificate) / 2
}

/// As long again as it has been failing, which doubles the pause each time.
fn retry_after(certificate: &Certificate, failing: Duration, now: u64) -> Duration {
    let longest = match now < certificate.not_after() {
        true => LONGEST_RETRY,
        false => LONGEST_RETRY_WHEN_EXPIRED,
    };
    failing
        .min(longest)
        .min(life(certificate) / 12)
        .max(FIRST_RETRY)
}

/// Nodes that started together drift apart.
pub fn jittered(wait: Duration) -> Duration {
    wait.mul_f64(rand::rng().random_range(0.75..1.0))
}
