//! Measures what the honest nodes would serve, and what it costs them.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

use super::Cluster;
use crate::attack::{Attack, Member, Roster};

/// Running totals of who serves whom.
#[derive(Default)]
pub struct Served {
    liars: Member,
    /// For each member: the peers it serves, the liars among them, and the honest nodes serving it.
    rows: Vec<Row>,
    pub admissions: u64,
    heard: u64,
    heard_liars: u64,
}

#[derive(Clone, Copy, Default)]
struct Row {
    peers: u32,
    liars: u32,
    holders: u32,
}

impl Served {
    pub fn new(liars: Member) -> Self {
        Self {
            liars,
            ..Self::default()
        }
    }

    /// Notes that `holder` starts (1) or stops (-1) serving `peer`.
    pub fn change(&mut self, holder: Member, peer: Member, by: i32) {
        let needed = holder.max(peer) as usize + 1;
        if self.rows.len() < needed {
            self.rows.resize(needed, Row::default());
        }
        let row = &mut self.rows[holder as usize];
        row.peers = row.peers.strict_add_signed(by);
        row.liars = row
            .liars
            .strict_add_signed(if peer < self.liars { by } else { 0 });
        let holders = &mut self.rows[peer as usize].holders;
        *holders = holders.strict_add_signed(by);
    }

    pub fn hear(&mut self, peer: Member) {
        self.heard += 1;
        self.heard_liars += u64::from(peer < self.liars);
    }

    fn row(&self, member: Member) -> Row {
        self.rows.get(member as usize).copied().unwrap_or_default()
    }

    /// The liars' share of a draw, averaged over those of `members` that serve anything.
    fn liars_share(&self, members: &[Member]) -> f64 {
        let rows = members
            .iter()
            .map(|&member| self.row(member))
            .filter(|row| row.peers > 0);
        mean(
            &rows
                .map(|row| f64::from(row.liars) / f64::from(row.peers))
                .collect::<Vec<_>>(),
        )
    }

    fn holdings_of(&self, members: &[Member]) -> f64 {
        members
            .iter()
            .map(|&member| f64::from(self.row(member).holders))
            .sum()
    }
}

/// Unless it says otherwise, a figure is a mean over the second half of the run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// The liars' share of the answers.
    pub steady: f64,
    /// The same, in the worst round of all.
    pub peak: f64,
    /// The same, in the last round.
    pub last: f64,
    /// The liars' share of the ids heard.
    pub input: f64,
    pub turnover: f64,
    pub bytes_per_round: f64,
    pub handshakes_per_round: f64,
    /// The simulator's own seconds for each node and round. No seed fixes it, so it is not printed.
    #[serde(skip)]
    pub cpu_per_round: f64,
    /// The liars' share at the victims of an eclipse; for newcomers, ever since they joined.
    pub victim: Option<f64>,
    /// The smeared node's share of the answers, over its fair one.
    pub smeared: Option<f64>,
    /// The share of answers that are dead nodes.
    pub dead: Option<f64>,
    /// The median rounds until a newcomer has half its fair share, of those that joined in the
    /// first half.
    pub newcomer_rounds: Option<f64>,
    /// The liars' share of the answers in every round.
    pub shares: Vec<f32>,
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len().max(1) as f64
}

pub(super) struct Tally {
    attack: Attack,
    half: u32,
    shares: Vec<f64>,
    victim: Vec<f64>,
    smeared: Vec<f64>,
    dead: Vec<f64>,
    /// Those still short of half their share, with the round they joined.
    pub newcomers: Vec<(Member, u32)>,
    newcomer_rounds: Vec<f64>,
    at_half: [u64; 6],
    node_rounds: f64,
}

impl Tally {
    pub fn new(attack: Attack, rounds: u32) -> Self {
        Self {
            attack,
            half: rounds / 2,
            shares: Vec::new(),
            victim: Vec::new(),
            smeared: Vec::new(),
            dead: Vec::new(),
            newcomers: Vec::new(),
            newcomer_rounds: Vec::new(),
            at_half: [0; 6],
            node_rounds: 0.0,
        }
    }

    fn totals(cluster: &impl Cluster) -> [u64; 6] {
        let served = cluster.served();
        let cpu = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        [
            served.admissions,
            cluster.bytes(),
            cluster.handshakes(),
            served.heard,
            served.heard_liars,
            cpu.as_micros() as u64,
        ]
    }

    pub fn add_round(&mut self, cluster: &impl Cluster, roster: &Roster, round: u32) {
        let served = cluster.served();
        let holdings: f64 = roster
            .honest
            .iter()
            .map(|&member| f64::from(served.row(member).peers))
            .sum();
        let fair = holdings.max(1.0) / roster.live_count() as f64;
        self.shares.push(served.liars_share(&roster.honest));
        self.newcomers.retain(|&(member, joined)| {
            let arrived = served.holdings_of(&[member]) >= fair / 2.0;
            if arrived && joined < self.half {
                self.newcomer_rounds.push(f64::from(round + 1 - joined));
            }
            !arrived
        });
        let second_half = round >= self.half;
        match self.attack {
            Attack::Eclipse if second_half => self.victim.push(served.liars_share(&roster.victims)),
            Attack::EclipseJoin if !roster.victims.is_empty() => {
                self.victim.push(served.liars_share(&roster.victims))
            }
            Attack::Smear if second_half => self
                .smeared
                .push(served.holdings_of(&roster.victims) / fair),
            _ => {}
        }
        if !second_half {
            self.at_half = Self::totals(cluster);
            return;
        }
        self.node_rounds += roster.honest.len() as f64;
        if !roster.dead.is_empty() {
            self.dead
                .push(served.holdings_of(&roster.dead) / holdings.max(1.0));
        }
    }

    pub fn outcome(mut self, cluster: &impl Cluster) -> Outcome {
        let totals = Self::totals(cluster);
        let [
            admissions,
            bytes,
            handshakes,
            heard,
            heard_liars,
            cpu_micros,
        ] = std::array::from_fn(|which| (totals[which] - self.at_half[which]) as f64);
        // Those that never got there count with the time they have waited so far.
        let waiting = self
            .newcomers
            .iter()
            .filter(|&&(_, joined)| joined < self.half);
        self.newcomer_rounds
            .extend(waiting.map(|&(_, joined)| self.shares.len() as f64 - f64::from(joined)));
        self.newcomer_rounds.sort_by(f64::total_cmp);
        let mean_if_any = |values: &[f64]| (!values.is_empty()).then(|| mean(values));
        Outcome {
            steady: mean(&self.shares[self.half as usize..]),
            peak: self.shares.iter().copied().fold(0.0, f64::max),
            last: self.shares.last().copied().unwrap_or_default(),
            input: heard_liars / heard.max(1.0),
            turnover: admissions / self.node_rounds,
            bytes_per_round: bytes / self.node_rounds,
            handshakes_per_round: handshakes / self.node_rounds,
            cpu_per_round: cpu_micros / 1e6 / self.node_rounds,
            victim: mean_if_any(&self.victim),
            smeared: mean_if_any(&self.smeared),
            dead: mean_if_any(&self.dead),
            newcomer_rounds: self
                .newcomer_rounds
                .get(self.newcomer_rounds.len() / 2)
                .copied(),
            shares: self
                .shares
                .iter()
                .map(|&share| (share * 1e4).round() as f32 / 1e4)
                .collect(),
        }
    }
}
