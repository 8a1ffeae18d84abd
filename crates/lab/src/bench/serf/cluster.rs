//! A running cluster of either system, and the measurements made on it.
//!
//! A thread reads each node's log and stamps every change of state as it arrives. Waiting only
//! polls those stamps, so its pace is in no figure.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufRead, BufReader, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use rand::seq::IteratorRandom;
use rand::{Rng, RngExt};
use rustix::process::{Pid, Signal, kill_process};
use serde::{Deserialize, Serialize};

use super::system::{Event, Installation, System};
use crate::bench::median;
use crate::meter;
use crate::program::Running;

/// Serf mends a lost join by a full exchange, which comes every two minutes at 200 nodes.
const PATIENCE: Duration = Duration::from_secs(300);
/// Long enough for that, and as long as a start that has swamped the machine is left to go on.
pub const START_LIMIT: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(20);
/// Seconds between trials, for the last one's gossip to end. Random, to favour no timer's phase.
const PAUSE: std::ops::Range<f64> = 2.0..3.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Departure {
    Kill,
    Leave,
}

/// What one node costs while nothing happens.
#[derive(Serialize, Deserialize)]
pub struct Idle {
    pub resident_mib: f64,
    pub proportional_mib: f64,
    pub cpu_ms_per_s: f64,
    pub bytes_per_s: f64,
}

/// What one node's log has said.
#[derive(Default)]
struct View {
    listening: bool,
    /// Since when each peer has been served.
    serving: BTreeMap<usize, Instant>,
    /// When and why each peer was last dropped.
    dropped: BTreeMap<usize, (Instant, Departure)>,
    last_line: String,
    ended: bool,
}

struct Member {
    process: Running,
    view: Arc<Mutex<View>>,
}

impl Member {
    fn view(&self) -> MutexGuard<'_, View> {
        self.view.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn follow(system: System, own: usize, log: impl Read, view: &Mutex<View>) {
    let lock = || view.lock().unwrap_or_else(PoisonError::into_inner);
    for line in BufReader::new(log).lines().map_while(Result::ok) {
        let (now, mut view) = (Instant::now(), lock());
        let mut drop_peer = |peer, why| {
            view.serving.remove(&peer);
            view.dropped.insert(peer, (now, why));
        };
        match system.event(&line, own) {
            Some(Event::Failed(peer)) => drop_peer(peer, Departure::Kill),
            Some(Event::Left(peer)) => drop_peer(peer, Departure::Leave),
            Some(Event::Serves(peer)) => drop(view.serving.entry(peer).or_insert(now)),
            Some(Event::Listening) => view.listening = true,
            None => {}
        }
        if !line.trim().is_empty() {
            view.last_line = line;
        }
    }
    lock().ended = true;
}

pub struct Cluster<'a> {
    installation: &'a Installation,
    members: BTreeMap<usize, Member>,
    started: usize,
}

impl<'a> Cluster<'a> {
    /// Starts the seed and, once it listens, all the others. After each it waits `gap` for every node
    /// so far. Returns the seconds from the seed's start until the last node serves every other, or
    /// nothing if a node exits or that takes over [`START_LIMIT`] from the last launch.
    pub fn start(
        installation: &'a Installation,
        size: usize,
        gap: Duration,
    ) -> Result<Option<(Self, f64)>> {
        let mut cluster = Self {
            installation,
            members: BTreeMap::new(),
            started: 0,
        };
        let began = Instant::now();
        cluster.add_member()?;
        cluster.wait_until("the seed listens", POLL / 20, |view| view.listening)?;
        for _ in 1..size {
            cluster.add_member()?;
            thread::sleep(gap * cluster.started as u32);
        }
        // Serf exits if its seed is too busy to answer.
        let formed = cluster.comes_true(START_LIMIT, POLL, |view| cluster.knows_all(view));
        if !formed
            .inspect_err(|exit| eprintln!("{exit}"))
            .unwrap_or(false)
        {
            return Ok(None);
        }
        let members = cluster.members.values();
        let complete = members.filter_map(|member| member.view().serving.values().max().copied());
        let seconds = (complete.fold(began, Instant::max) - began).as_secs_f64();
        Ok(Some((cluster, seconds)))
    }

    /// Checks through every node's API that the logs have told the truth.
    pub fn confirm(&self) -> Result<()> {
        for &node in self.members.keys() {
            let others = self.members.keys().copied().filter(|&other| other != node);
            let listed = self.installation.members(node)?;
            ensure!(
                listed == others.collect::<BTreeSet<_>>(),
                "node {node} does not list exactly the live nodes, but {listed:?}"
            );
        }
        Ok(())
    }

    pub fn idle(&self, window: Duration) -> Result<Idle> {
        let pids = || self.members.values().map(|member| member.process.0.id());
        let totals = || -> Result<_> {
            let cpu = pids().map(meter::cpu_time).sum::<Result<Duration>>()?;
            Ok((Instant::now(), cpu, meter::loopback_bytes()?))
        };
        let (began, cpu_before, bytes_before) = totals()?;
        thread::sleep(window);
        let (ended, cpu, bytes) = totals()?;
        for (node, member) in &self.members {
            ensure!(
                member.view().dropped.values().all(|&(at, _)| at < began),
                "node {node} dropped a live peer, so the cluster was not idle; is the machine busy?"
            );
        }
        let node_seconds = (ended - began).as_secs_f64() * self.members.len() as f64;
        let sizes = pids().map(meter::resident_mib);
        let sizes = sizes.collect::<Result<Vec<_>>>()?;
        let middle = |kind: usize| median(&Vec::from_iter(sizes.iter().map(|size| size[kind])));
        Ok(Idle {
            resident_mib: middle(0),
            proportional_mib: middle(1),
            cpu_ms_per_s: (cpu - cpu_before).as_secs_f64() * 1000.0 / node_seconds,
            bytes_per_s: (bytes - bytes_before) as f64 / node_seconds,
        })
    }

    /// Ends a random node other than the seed, and then replaces it. Returns the seconds until
    /// the median node had dropped it.
    pub fn lose_one(&mut self, departure: Departure, rng: &mut impl Rng) -> Result<f64> {
        thread::sleep(Duration::from_secs_f64(rng.random_range(PAUSE)));
        let victim = self.members.keys().copied().skip(1).choose(rng);
        let Some((victim, mut member)) = victim.and_then(|node| self.members.remove_entry(&node))
        else {
            bail!("only the seed is left");
        };
        let signal = match departure {
            Departure::Kill => Signal::KILL,
            Departure::Leave => Signal::INT,
        };
        let began = Instant::now();
        kill_process(Pid::from_child(&member.process.0), signal)?;
        let is_gone = |view: &View| !view.serving.contains_key(&victim);
        self.wait_until("all have dropped the departed node", POLL, is_gone)?;
        let drops = self.members.values();
        let drops = Vec::from_iter(drops.map(|member| member.view().dropped[&victim]));
        let mistaken = drops.iter().filter(|&&(_, why)| why != departure).count();
        ensure!(
            2 * mistaken < drops.len(),
            "most nodes took a failure for a leave, or a leave for a failure"
        );
        member.process.0.wait()?;
        self.add_member()?;
        self.wait_until("all know all", POLL, |view| self.knows_all(view))?;
        let seconds = drops.iter().map(|&(at, _)| (at - began).as_secs_f64());
        Ok(median(&Vec::from_iter(seconds)))
    }

    fn add_member(&mut self) -> Result<()> {
        let (node, system) = (self.started, self.installation.system);
        let (log, writer) = io::pipe()?;
        let mut command = self.installation.node(node);
        command.stdout(writer.try_clone()?).stderr(writer);
        let process = Running::spawn(command)?;
        let view = Arc::<Mutex<View>>::default();
        let written = view.clone();
        thread::spawn(move || follow(system, node, log, &written));
        self.members.insert(node, Member { process, view });
        self.started += 1;
        Ok(())
    }

    fn knows_all(&self, view: &View) -> bool {
        let mut served = view.serving.keys();
        served.len() == self.members.len() - 1 && served.all(|peer| self.members.contains_key(peer))
    }

    fn wait_until(&self, what: &str, poll: Duration, holds: impl Fn(&View) -> bool) -> Result<()> {
        ensure!(
            self.comes_true(PATIENCE, poll, holds)?,
            "gave up waiting until {what}"
        );
        Ok(())
    }

    /// Whether something holds of every node before `limit` has passed.
    fn comes_true(
        &self,
        limit: Duration,
        poll: Duration,
        holds: impl Fn(&View) -> bool,
    ) -> Result<bool> {
        let deadline = Instant::now() + limit;
        while !self.members.values().all(|member| holds(&member.view())) {
            for (node, member) in &self.members {
                let view = member.view();
                ensure!(!view.ended, "node {node} exited: {}", view.last_line);
            }
            if Instant::now() >= deadline {
                return Ok(false);
            }
            thread::sleep(poll);
        }
        Ok(true)
    }
}
