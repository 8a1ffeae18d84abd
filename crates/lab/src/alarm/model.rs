//! A model of what one node hears, cheap enough for thousands of windows of a large cluster.
//!
//! An id is heard in proportion to the number of nodes that hold it. Holders come and go as the
//! default sampler has them, so that number drifts around `memory`. A newcomer's climbs from
//! nothing, as it does when its announcement is lost. Where the memory holds the whole cluster, all
//! ids are equally likely and exchanges are rare.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};
use rand_distr::{Binomial, Poisson};

use super::{Attack, CHURN_PER_ROUND, Setting, Watch};

/// A little under the sampler's, so that honest leads fade no faster here than they really do.
const TURNOVER: f64 = 0.5;
/// With fewer ids than this outside a memory, the sampler turns over more slowly.
const MIN_SHARE_OUTSIDE: f64 = 0.125;
/// Rounds between the exchanges of a whole node, and of a sampled one.
const WHOLE_EXCHANGE_ROUNDS: u64 = 8;
const SAMPLED_EXCHANGE_ROUNDS: u64 = 3;
/// A sampled node gets this many short ids for each record of a batch.
const SHORT_IDS_PER_RECORD: usize = 8;
/// The mean number of panes between a mass departure and a mass join, and back.
const PANES_PER_UPHEAVAL: f64 = 5.0;
/// An honest run lasts this long, so that many windows are a node's first.
const HONEST_WINDOWS: u64 = 10;

struct Member {
    id: u64,
    holders: u64,
}

struct Cluster<'a> {
    setting: &'a Setting,
    /// The liars come first, and never leave.
    members: Vec<Member>,
    liars: usize,
    most_holders: u64,
    /// The reply in which each member was last listed, which keeps a reply's ids distinct.
    listed_in: Vec<u64>,
    round: u64,
    rng: StdRng,
}

/// Follows one node through churn, mass joins and mass departures, from the middle of a mass join.
pub fn honest_run(setting: &Setting, rng: &mut impl Rng) -> Watch {
    let mut watch = Watch::new(setting.memory, rng);
    let mut cluster = Cluster::settled(setting, 0, rng);
    cluster.upheave();
    cluster.upheave();
    let mut upheaval_round = u64::MAX;
    while watch.windows() < HONEST_WINDOWS {
        let panes = watch.panes();
        cluster.step(&mut watch, None);
        if watch.panes() > panes && rng.random_bool(1.0 / PANES_PER_UPHEAVAL) {
            upheaval_round = cluster.round + rng.random_range(0..cluster.round / watch.panes());
        }
        if cluster.round >= upheaval_round {
            cluster.upheave();
            upheaval_round = u64::MAX;
        }
    }
    watch
}

/// Follows one node through churn, and then through an attack that starts anywhere in a pane.
pub fn attacked_run(setting: &Setting, attack: Attack, rng: &mut impl Rng) -> Watch {
    let mut watch = Watch::new(setting.memory, rng);
    let mut cluster = Cluster::settled(setting, setting.liars(), rng);
    while watch.panes() == 0 {
        cluster.step(&mut watch, None);
    }
    let start = cluster.round + rng.random_range(0..cluster.round);
    while cluster.round < start {
        cluster.step(&mut watch, None);
    }
    watch.start_attack(cluster.round);
    while watch.is_undecided() {
        cluster.step(&mut watch, Some(attack));
    }
    watch
}

impl<'a> Cluster<'a> {
    fn settled(setting: &'a Setting, liars: usize, rng: &mut impl Rng) -> Self {
        let holders = setting.memory as u64;
        let members = (0..setting.nodes).map(|_| Member {
            id: rng.next_u64(),
            holders,
        });
        Self {
            setting,
            members: members.collect(),
            liars,
            most_holders: holders,
            listed_in: vec![0; setting.nodes],
            round: 0,
            rng: StdRng::from_rng(rng),
        }
    }

    fn is_held_whole(&self) -> bool {
        self.members.len() <= self.setting.memory
    }

    fn newcomer(&mut self) -> Member {
        let holders = if self.is_held_whole() {
            self.setting.memory as u64
        } else {
            1
        };
        Member {
            id: self.rng.next_u64(),
            holders,
        }
    }

    /// A fifth to four fifths of a full cluster leave at once; a depleted one fills up at once.
    fn upheave(&mut self) {
        if self.members.len() == self.setting.nodes {
            self.members.shuffle(&mut self.rng);
            let staying = self.setting.nodes as f64 * self.rng.random_range(0.2..0.8);
            self.members.truncate((staying as usize).max(2));
        } else {
            while self.members.len() < self.setting.nodes {
                let newcomer = self.newcomer();
                self.members.push(newcomer);
            }
        }
    }

    /// Runs a small part of a pane, during which the holders stand still.
    fn step(&mut self, watch: &mut Watch, attack: Option<Attack>) {
        let Setting { nodes, memory, .. } = *self.setting;
        let rounds = (memory / 4).min(64).max(nodes / 64).max(1);
        self.turn_over(rounds as f64);
        let mut reply = Vec::new();
        for _ in 0..rounds {
            self.round += 1;
            let period = match self.is_held_whole() {
                true => WHOLE_EXCHANGE_ROUNDS,
                false => SAMPLED_EXCHANGE_ROUNDS,
            };
            if !self.round.is_multiple_of(period) {
                continue;
            }
            if !self.is_held_whole() {
                let caller = self.rng.random_range(0..self.members.len());
                watch.hear([self.members[caller].id], self.round);
            }
            self.reply(attack, &mut reply);
            watch.hear(reply.drain(..), self.round);
        }
    }

    fn turn_over(&mut self, rounds: f64) {
        let memory = self.setting.memory as f64;
        let population = self.members.len() as f64;
        let outside = (1.0 - memory / population).max(MIN_SHARE_OUTSIDE);
        let leaving = -(-rounds * TURNOVER / (memory * outside)).exp_m1();
        let arrivals = Poisson::new(memory * leaving).expect("the mean is positive");
        let held_whole = self.is_held_whole();
        for index in 0..self.members.len() {
            if index >= self.liars && self.rng.random_bool(CHURN_PER_ROUND * rounds) {
                self.members[index] = self.newcomer();
            }
            let holders = &mut self.members[index].holders;
            if held_whole {
                *holders = memory as u64;
            } else {
                let departures = Binomial::new(*holders, leaving).expect("it is a probability");
                *holders -= self.rng.sample(departures);
                *holders = (*holders + self.rng.sample(arrivals) as u64).max(1);
            }
        }
        let holders = self.members.iter().map(|member| member.holders);
        self.most_holders = holders.max().unwrap_or(1);
    }

    fn reply(&mut self, attack: Option<Attack>, reply: &mut Vec<u64>) {
        let per_record = if self.is_held_whole() {
            1
        } else {
            SHORT_IDS_PER_RECORD
        };
        let count = (self.setting.batch * per_record)
            .min(self.setting.memory)
            .min(self.members.len() - 1);
        let share = self.liars as f64 / self.members.len() as f64;
        match attack {
            // Just enough replies of only liars' ids to take their share from f to 2f.
            Some(Attack::Flood) if self.rng.random_bool(share / (1.0 - share)) => {
                let first = self.rng.random_range(0..self.liars);
                reply.extend((first..first + count).map(|i| self.members[i % self.liars].id));
            }
            Some(Attack::Peak) if self.rng.random_bool(share) => {
                reply.resize(count, self.members[0].id);
            }
            _ => {
                while reply.len() < count {
                    let index = self.rng.random_range(0..self.members.len());
                    if self.listed_in[index] != self.round
                        && self.rng.random_range(0..self.most_holders) < self.members[index].holders
                    {
                        self.listed_in[index] = self.round;
                        reply.push(self.members[index].id);
                    }
                }
            }
        }
    }
}
