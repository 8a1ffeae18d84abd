//! Decides when the state is written or checked, and does that off the gossip loop.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use peerlot_gossip::{Node, Remembered};
use peerlot_identity::Verifier;
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::timeout;
use tracing::warn;

use super::effects::Event;
use crate::state::{State, StateStore};

/// The least time between writes, each of which syncs the disk.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);
/// A large cluster's sample changes all the time, and a minute-old one serves a restart as well.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// How soon a state file that has vanished is noticed.
const CHECK_PERIOD: Duration = Duration::from_secs(10);
/// A busy disk can take seconds to sync.
const HUNG_AFTER: Duration = Duration::from_secs(10);
/// A hung disk must not hold up the exit.
const FINAL_WRITE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Storage {
    store: Arc<StateStore>,
    need: Need,
    /// The write or check under way.
    job: Option<JoinHandle<()>>,
    job_began: Duration,
    last_write: Duration,
    saved_peers: usize,
    error: Option<String>,
}

/// How a write or a check ended.
pub enum Outcome {
    Saved,
    NotSaved(String),
    Intact,
    Damaged,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Need {
    None,
    Eventually,
    Soon,
}

impl Storage {
    pub fn open(dir: &Path, verifier: &Verifier) -> Result<(Self, Remembered)> {
        let store = StateStore::open(dir)?;
        let State {
            sequence,
            peers,
            revocations: stored,
            sampling,
        } = store.load()?;
        let revocations: Vec<_> = stored
            .iter()
            .filter_map(|bytes| verifier.revocation(bytes).ok())
            .collect();
        if revocations.len() < stored.len() {
            warn!(
                count = stored.len() - revocations.len(),
                "dropping revocations of an authority that is no longer trusted"
            );
        }
        let storage = Self {
            store: Arc::new(store),
            need: Need::None,
            job: None,
            job_began: Duration::ZERO,
            last_write: Duration::ZERO,
            saved_peers: peers.len(),
            error: None,
        };
        Ok((
            storage,
            Remembered {
                sequence,
                peers,
                revocations,
                sampling,
            },
        ))
    }

    pub fn save_soon(&mut self) {
        self.need = Need::Soon;
    }

    pub fn peers_changed(&mut self) {
        if self.saved_peers == 0 {
            self.need = Need::Soon;
        } else if self.need == Need::None {
            self.need = Need::Eventually;
        }
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        let pause = match self.need {
            _ if self.job.is_some() => return None,
            Need::None => return None,
            _ if self.error.is_some() => RETRY_PAUSE,
            Need::Soon => SHORTEST_PAUSE,
            // A young node is still learning who is there.
            Need::Eventually => self.last_write.clamp(SHORTEST_PAUSE, LONGEST_PAUSE),
        };
        Some(self.last_write + pause)
    }

    /// Why the state is not saved, while that lasts.
    pub fn error(&self, now: Duration) -> Option<String> {
        if self.job.is_none() || now < self.job_began + HUNG_AFTER {
            return self.error.clone();
        }
        let (folder, seconds) = (self.store.path().display(), HUNG_AFTER.as_secs());
        Some(format!(
            "the disk under {folder} has not answered for over {seconds} s"
        ))
    }

    pub fn run_if_due(&mut self, now: Duration, node: &Node, events: &mpsc::Sender<Event>) {
        if self.next_deadline().is_some_and(|due| due <= now) {
            let state = state_of(node);
            (self.need, self.saved_peers) = (Need::None, state.peers.len());
            self.spawn(now, events, move |store| match store.save(&state) {
                Ok(()) => Outcome::Saved,
                Err(error) => Outcome::NotSaved(format!("{error:#}")),
            });
        } else if self.job.is_none() && now >= self.job_began + CHECK_PERIOD {
            self.spawn(now, events, |store| match store.is_intact() {
                true => Outcome::Intact,
                false => Outcome::Damaged,
            });
        }
    }

    fn spawn(
        &mut self,
        now: Duration,
        events: &mpsc::Sender<Event>,
        job: impl FnOnce(&StateStore) -> Outcome + Send + 'static,
    ) {
        let (store, events) = (self.store.clone(), events.clone());
        self.job_began = now;
        self.job = Some(spawn_blocking(move || {
            let _ = events.blocking_send(Event::Storage(job(&store)));
        }));
    }

    pub fn finished(&mut self, now: Duration, outcome: Outcome) {
        self.job = None;
        match outcome {
            Outcome::Saved => (self.last_write, self.error) = (now, None),
            Outcome::NotSaved(error) => {
                (self.last_write, self.error) = (now, Some(error));
                self.save_soon();
            }
            Outcome::Intact => {}
            Outcome::Damaged => {
                let folder = self.store.path().display();
                warn!(%folder, "the state file was removed or changed; writing it again");
                self.save_soon();
            }
        }
    }

    pub async fn save_last(&mut self, node: &Node) {
        let (store, state, earlier) = (self.store.clone(), state_of(node), self.job.take());
        let write = async {
            if let Some(earlier) = earlier {
                let _ = earlier.await;
            }
            spawn_blocking(move || store.save(&state)).await
        };
        match timeout(FINAL_WRITE_TIMEOUT, write).await {
            Ok(Ok(Ok(()))) => {}
            Ok(Ok(Err(error))) => warn!("cannot save the state: {error:#}"),
            _ => warn!("gave up waiting for the state to be saved"),
        }
    }
}

fn state_of(node: &Node) -> State {
    let Remembered {
        sequence,
        peers,
        revocations,
        sampling,
    } = node.remembered();
    State {
        sequence,
        peers,
        revocations: revocations
            .iter()
            .map(|revocation| revocation.bytes().clone())
            .collect(),
        sampling,
    }
}
