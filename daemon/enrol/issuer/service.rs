//! Runs an [`Issuer`] on a thread of its own, so that its disk never holds up gossip.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use peerlot_identity::Revocation;
use peerlot_transport::Visit;
use prost::Message;
use tokio::sync::{Notify, oneshot};
use tracing::debug;

use super::{Host, Issuer, Report};
use crate::clock::unix_now;
use crate::enrol::keyring::Keyring;
use crate::enrol::wire::{Answer, Greeting, Refusal, Request};

/// More than the transport lets in at once, so that strangers leave room for the operator.
const QUEUE: usize = 512;
const TICK: Duration = Duration::from_secs(1);

type Job = Box<dyn FnOnce(&mut Issuer, u64) + Send>;

/// What the issuer tells the daemon.
pub enum News {
    Revocation(Revocation),
    Report(Report),
}

/// The way to a running issuer. Its thread ends when the last clone is dropped.
#[derive(Clone)]
pub struct Service {
    jobs: SyncSender<Job>,
    host: Arc<ArcSwap<Host>>,
    keyring: Arc<ArcSwap<Keyring>>,
}

impl Service {
    /// `keys_changed` is notified at each step of a rotation.
    pub fn start(
        mut issuer: Issuer,
        tell: impl Fn(News) + Send + 'static,
        keys_changed: Arc<Notify>,
    ) -> Result<Self> {
        let (jobs, queue) = mpsc::sync_channel::<Job>(QUEUE);
        let host = Arc::new(ArcSwap::new(issuer.host.clone()));
        let keyring = Arc::new(ArcSwap::from_pointee(issuer.keyring.clone()));
        let service = Self {
            jobs,
            host: host.clone(),
            keyring: keyring.clone(),
        };
        let work = move || {
            let (mut next_tick, mut reported) = (Instant::now(), Report::default());
            loop {
                let job = queue.recv_timeout(next_tick.saturating_duration_since(Instant::now()));
                issuer.host = host.load_full();
                match job {
                    Ok(job) => job(&mut issuer, unix_now()),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                if Instant::now() >= next_tick {
                    issuer.tick(unix_now());
                    next_tick = Instant::now() + TICK;
                }
                if keyring.load().public() != issuer.keyring.public() {
                    keyring.store(Arc::new(issuer.keyring.clone()));
                    keys_changed.notify_one();
                }
                issuer
                    .to_spread
                    .drain(..)
                    .map(News::Revocation)
                    .for_each(&tell);
                if reported != issuer.report {
                    reported = issuer.report.clone();
                    tell(News::Report(reported.clone()));
                }
            }
        };
        let thread = thread::Builder::new().name("issuer".to_owned());
        thread
            .spawn(work)
            .context("cannot start the issuer's thread")?;
        Ok(service)
    }

    pub fn update_host(&self, change: impl FnOnce(&mut Host)) {
        let mut host = Host::clone(&self.host.load());
        change(&mut host);
        self.host.store(Arc::new(host));
    }

    /// Runs `job` on the issuer's thread, with the time. `None` if too much is waiting there.
    pub async fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Issuer, u64) -> T + Send + 'static,
    ) -> Option<T> {
        let (done, outcome) = oneshot::channel();
        let job = move |issuer: &mut Issuer, now| {
            // Whoever has given up would not get the answer, and will ask again.
            if !done.is_closed() {
                let _ = done.send(job(issuer, now));
            }
        };
        self.jobs.try_send(Box::new(job)).ok()?;
        outcome.await.ok()
    }

    /// Holds the issuer's side of one exchange. The transport bounds their number and length.
    pub async fn receive(self, visit: Visit) {
        let (binding, address) = (visit.binding(), visit.remote());
        let keyring = self.keyring.load_full();
        let keys = keyring.all().map(|it| (&it.key, &it.authority));
        let greeting = Greeting::new(keys, &binding).encode_to_vec();
        let exchange = async {
            visit.send(&greeting).await.ok()?;
            let bytes = visit.receive().await.ok()?;
            let answer = self.call(move |issuer, now| {
                let request = Request::decode(&bytes[..]).map_err(|_| Refusal::NotUnderstood)?;
                let node = request.sender(&binding).ok_or(Refusal::NotUnderstood)?;
                issuer.answer(node, &request, now)
            });
            let outcome = answer.await.unwrap_or(Err(Refusal::Busy));
            if let Err(reason) = &outcome {
                debug!(%address, ?reason, "refused a certificate");
            }
            visit
                .send(&Answer::from(outcome).encode_to_vec())
                .await
                .ok()?;
            // The node hangs up once it has the answer. Closing first could lose it.
            visit.receive().await.ok()
        };
        tokio::select! {
            _ = exchange => {}
            () = visit.ended() => {}
        }
    }
}
