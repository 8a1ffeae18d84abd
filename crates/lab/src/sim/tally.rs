//! Measures, round by round, what the honest nodes would serve and what it costs them.

use std::collections::VecDeque;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::waits::Waits;
use super::{Cluster, Outcome, Scenario, Served};
use crate::attack::{Attack, Attacks, Member, Roster};

/// The rounds of a node's life that `start_bytes` covers.
const START_ROUNDS: u32 = 150;
/// A death is noticed when no more than this share of the honest nodes still serve the member.
const UNAWARE_SHARE: f64 = 0.01;

#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: u32,
}

impl Mean {
    fn get(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / f64::from(self.count))
    }

    fn of(values: impl IntoIterator<Item = f64>) -> Option<f64> {
        let mut mean = Self::default();
        mean.add(values);
        mean.get()
    }

    fn add(&mut self, values: impl IntoIterator<Item = f64>) {
        for value in values {
            self.sum += value;
            self.count += 1;
        }
    }

    /// The mean at `place`, in a list that grows as needed.
    fn at(means: &mut Vec<Self>, place: u32) -> &mut Self {
        if means.len() <= place as usize {
            means.resize(place as usize + 1, Self::default());
        }
        &mut means[place as usize]
    }
}

#[derive(Default)]
pub(super) struct Tally {
    half: u32,
    /// The rounds that nodes get to form a sample, and the round by which the last has started.
    forming_rounds: usize,
    last_start: usize,
    has_joiners: bool,
    fits_memory: bool,
    shares: Vec<f64>,
    busiest_tenth: Vec<f64>,
    share_by_node: Vec<Mean>,
    worst_node_peak: f64,
    victim: Mean,
    smeared: Mean,
    dead: Mean,
    dead_peak: Option<f64>,
    /// Each with the round in which it started.
    joiners: Vec<(Member, u32)>,
    starting: VecDeque<(Member, u32)>,
    share_by_age: Vec<Mean>,
    start_bytes: Mean,
    newcomer_waits: Waits,
    joiner_waits: Waits,
    death_waits: Waits,
    at_half: [u64; 6],
    node_rounds: f64,
}

impl Tally {
    pub fn new(scenario: &Scenario) -> Self {
        let members = scenario.nodes + scenario.events.joiners;
        let fits_memory = members <= u32::from(scenario.memory) + 1;
        Self {
            half: scenario.rounds() / 2,
            forming_rounds: if fits_memory || scenario.liars() == 0 {
                30
            } else {
                100
            },
            last_start: scenario.events.start_over as usize,
            has_joiners: scenario.events.joiners > 0,
            fits_memory,
            ..Self::default()
        }
    }

    /// Notes the start of one of the `--nodes`.
    pub fn note_founder(&mut self, member: Member, round: u32) {
        if !self.has_joiners {
            self.starting.push_back((member, round));
        }
    }

    /// Notes the start of one of the `--joiners`.
    pub fn note_joiner(&mut self, member: Member, round: u32) {
        self.joiners.push((member, round));
        self.starting.push_back((member, round));
        if self.fits_memory {
            self.joiner_waits.begin(member, round);
        }
    }

    /// Notes that `--churn` has put a newcomer in the place of a member.
    pub fn note_replacement(&mut self, dead: Member, newcomer: Member, round: u32) {
        self.newcomer_waits.cancel(dead);
        self.joiner_waits.cancel(dead);
        if round < self.half {
            self.newcomer_waits.begin(newcomer, round);
        }
    }

    /// Notes one of the `--deaths`.
    pub fn note_death(&mut self, member: Member, round: u32) {
        self.newcomer_waits.cancel(member);
        self.joiner_waits.cancel(member);
        self.death_waits.begin(member, round);
    }

    pub fn add_round(
        &mut self,
        cluster: &mut impl Cluster,
        roster: &Roster,
        attacks: Attacks,
        round: u32,
    ) {
        cluster.served().settle();
        self.add_costs(cluster, roster, round);
        let served = &*cluster.served();
        let mut running = roster.honest.clone();
        running.retain(|&member| !served.is_stopped(member));
        self.add_shares(served, &running, round);

        let sum = |count: fn(&Served, Member) -> u32| -> f64 {
            running.iter().map(|&it| f64::from(count(served, it))).sum()
        };
        let holdings = sum(Served::peer_count);
        if served.has_seen_a_stop {
            let dead = (holdings - sum(Served::live_peer_count)) / holdings.max(1.0);
            self.dead.add((round >= self.half).then_some(dead));
            self.dead_peak = Some(self.dead_peak.map_or(dead, |peak| peak.max(dead)));
        }

        let members = roster.active_liars.len() + running.len();
        let fair = holdings.max(1.0) / members as f64;
        let holders = |member| f64::from(served.holder_count(member));
        let unaware = UNAWARE_SHARE * running.len() as f64;
        let serves_all = |member| served.live_peer_count(member) as usize + 1 >= members;
        (self.newcomer_waits).check(round, |member| holders(member) >= fair / 2.0);
        (self.death_waits).check(round, |member| holders(member) <= unaware);
        self.joiner_waits.check(round, serves_all);

        let second_half = round >= self.half;
        if attacks.has(Attack::EclipseJoin)
            || (second_half
                && attacks.has_any(&[Attack::Eclipse, Attack::ReplayLeaves, Attack::Rejoin]))
        {
            let victims = roster.victims.iter();
            let shares = victims.filter_map(|&victim| served.liars_share(victim));
            self.victim.add(Mean::of(shares));
        }
        if second_half && attacks.has(Attack::Smear) {
            let victim = roster.victims.first();
            self.smeared.add(victim.map(|&it| holders(it) / fair));
        }
    }

    fn add_shares(&mut self, served: &Served, running: &[Member], round: u32) {
        let mut all = Mean::default();
        for &member in running {
            let Some(share) = served.liars_share(member) else {
                continue;
            };
            all.add([share]);
            self.worst_node_peak = self.worst_node_peak.max(share);
            if round >= self.half {
                Mean::at(&mut self.share_by_node, member).add([share]);
            }
        }
        self.shares.push(all.get().unwrap_or_default());
        self.busiest_tenth.push(served.busiest_tenth(running));
        for &(joiner, started) in &self.joiners {
            Mean::at(&mut self.share_by_age, round - started).add(served.liars_share(joiner));
        }
    }

    fn add_costs(&mut self, cluster: &mut impl Cluster, roster: &Roster, round: u32) {
        let is_due = |&mut (_, started): &mut (Member, u32)| started + START_ROUNDS <= round + 1;
        while let Some((member, _)) = self.starting.pop_front_if(is_due) {
            if !cluster.served().is_stopped(member) {
                let bytes = cluster.bytes_of(member);
                self.start_bytes.add(bytes.map(|bytes| bytes as f64));
            }
        }
        if round + 1 == self.half {
            self.at_half = Self::totals(cluster);
        } else if round >= self.half {
            self.node_rounds += roster.honest.len() as f64;
        }
    }

    fn totals(cluster: &mut impl Cluster) -> [u64; 6] {
        let cpu = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        [
            cluster.served().admissions,
            cluster.bytes(),
            cluster.handshakes(),
            cluster.served().heard,
            cluster.served().heard_liars,
            cpu.as_micros() as u64,
        ]
    }

    pub fn outcome(self, cluster: &mut impl Cluster) -> Outcome {
        let totals = Self::totals(cluster);
        let [
            admissions,
            bytes,
            handshakes,
            heard,
            heard_liars,
            cpu_micros,
        ] = std::array::from_fn(|which| (totals[which] - self.at_half[which]) as f64);
        let rounds = self.shares.len() as u32;
        let newcomer_waits = self.newcomer_waits.lengths(rounds);
        let youngest = self.joiners.last().map_or(0, |&(_, began)| rounds - began);
        let share_by_age = self.share_by_age[..youngest as usize].iter();
        let share_by_node = self.share_by_node.iter().filter_map(|mean| mean.get());
        let joiner_shares = Vec::from_iter(share_by_age.map(|mean| mean.get().unwrap_or_default()));
        let formed = self.last_start + self.forming_rounds;
        let highest =
            |from: usize, values: &[f64]| values.iter().copied().skip(from - 1).reduce(f64::max);
        Outcome {
            formed_peak: highest(formed, &self.shares),
            formed_busiest_tenth: highest(formed, &self.busiest_tenth),
            joiner_peak: highest(self.forming_rounds, &joiner_shares),
            steady: Mean::of(self.shares[self.half as usize..].iter().copied()).unwrap_or_default(),
            peak: self.shares.iter().copied().fold(0.0, f64::max),
            last: self.shares.last().copied().unwrap_or_default(),
            worst_node: share_by_node.fold(0.0, f64::max),
            worst_node_peak: self.worst_node_peak,
            input: heard_liars / heard.max(1.0),
            turnover: admissions / self.node_rounds,
            bytes_per_round: bytes / self.node_rounds,
            handshakes_per_round: handshakes / self.node_rounds,
            start_bytes: self.start_bytes.get(),
            cpu_per_round: cpu_micros / 1e6 / self.node_rounds,
            victim: self.victim.get(),
            smeared: self.smeared.get(),
            dead: self.dead.get(),
            dead_peak: self.dead_peak,
            death_rounds: self.death_waits.lengths(rounds).pop(),
            newcomer_rounds: (newcomer_waits.get(newcomer_waits.len() / 2)).map(|&it| it.into()),
            joiner_rounds: self.joiner_waits.lengths(rounds).pop(),
            shares: rounded(self.shares),
            busiest_tenth: rounded(self.busiest_tenth),
            joiner_shares: rounded(joiner_shares),
        }
    }
}

fn rounded(shares: impl IntoIterator<Item = f64>) -> Vec<f32> {
    let round = |share: f64| (share * 1e4).round() as f32 / 1e4;
    shares.into_iter().map(round).collect()
}
