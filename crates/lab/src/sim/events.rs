//! What happens to the honest nodes in a run: starts, restarts, deaths and partitions.

use std::collections::VecDeque;

use peerlot_gossip::Remembered;
use rand::seq::{IndexedRandom, SliceRandom};

use super::run::Run;
use super::{Cluster, World};
use crate::attack::Member;

/// The round in which restarts, deaths and joins begin.
pub const FIRST_EVENT_ROUND: u32 = 200;
/// Rounds from one of the `--deaths` to the next.
const DEATH_INTERVAL: u32 = 2;

#[derive(Clone, Debug, clap::Args)]
pub struct EventArgs {
    /// Honest seeds of the nodes that form the cluster, restart or join
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(0..=64))]
    pub seeds: u32,
    /// Their seeds that are liars, and answer with only liars
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u32).range(0..=64))]
    pub lying_seeds: u32,
    /// With --from-seeds, start the nodes one by one over this many rounds
    #[arg(
        long,
        value_name = "ROUNDS",
        default_value_t = 0,
        requires = "from_seeds"
    )]
    #[arg(value_parser = clap::value_parser!(u32).range(0..=1_000_000))]
    pub start_over: u32,
    /// From round 200, each honest node leaves and starts again once, this many a round
    #[arg(long, value_name = "RATE")]
    pub rolling_restart: Option<f64>,
    /// Restart without a leave
    #[arg(long, requires = "rolling_restart")]
    pub crash: bool,
    /// Rounds for which a restarting node is down
    #[arg(
        long,
        value_name = "ROUNDS",
        default_value_t = 1,
        requires = "rolling_restart"
    )]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub down_for: u32,
    /// From round 200, this many honest nodes die, one every other round. Seeds and victims do not
    #[arg(long, value_name = "N", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u32).range(0..=1_000_000))]
    pub deaths: u32,
    /// From round 200, this many honest newcomers join through the seeds, one a round
    #[arg(long, value_name = "N", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u32).range(0..=1_000_000))]
    pub joiners: u32,
}

impl EventArgs {
    /// Whether any node goes to the seeds after the first round.
    pub fn start_nodes_later(&self) -> bool {
        self.start_over > 0 || self.rolling_restart.is_some() || self.joiners > 0
    }

    /// The rounds that the restarts, deaths and joins take, among so many honest nodes.
    pub fn length(&self, honest: u32) -> u32 {
        let restarts = self.rolling_restart.map_or(0, |rate| {
            ((f64::from(honest) / rate).ceil() as u32).saturating_add(self.down_for)
        });
        restarts.max(self.deaths * DEATH_INTERVAL).max(self.joiners)
    }
}

/// How far a run's events have got.
#[derive(Default)]
pub(super) struct Events {
    restarts_due: f64,
    /// The founders that have had their turn to restart.
    restarted: usize,
    /// The nodes that are down, with the round of their return and what they stored.
    down: VecDeque<(u32, Member, Remembered)>,
    deaths: u32,
}

impl Events {
    pub fn begin_round(&mut self, run: &mut Run<World>, round: u32) {
        let args = &run.scenario.events;
        if let [from, until] = run.scenario.partition[..] {
            let is_cut = (from..until).contains(&round);
            run.cluster.network.cut = is_cut.then_some(|from, to| from % 2 != to % 2);
        }
        start_founders(run, round);
        let Some(elapsed) = round.checked_sub(FIRST_EVENT_ROUND) else {
            return;
        };
        self.restart(run, round);
        if self.deaths < args.deaths && elapsed.is_multiple_of(DEATH_INTERVAL) {
            self.kill_one(run, round);
        }
        if elapsed < args.joiners {
            let member = run.roster.enrol();
            give_seeds(run, member);
            run.cluster.start(member, Remembered::default());
            run.tally.note_joiner(member, round);
        }
    }

    fn restart(&mut self, run: &mut Run<World>, round: u32) {
        let args = &run.scenario.events;
        while let Some((_, member, stored)) = self.down.pop_front_if(|down| down.0 <= round) {
            if !run.roster.dead.contains(&member) {
                give_seeds(run, member);
                run.cluster.start(member, stored);
            }
        }
        self.restarts_due += args.rolling_restart.unwrap_or_default();
        while self.restarts_due >= 1.0
            && let Some(&member) = run.founders.get(self.restarted)
        {
            if run.roster.dead.contains(&member) {
                self.restarted += 1;
                continue;
            }
            let stored = if args.crash {
                run.cluster.crash(member)
            } else {
                run.cluster.shut_down(member)
            };
            // One that has yet to start keeps its turn.
            let Some(stored) = stored else { break };
            self.down.push_back((round + args.down_for, member, stored));
            self.restarted += 1;
            self.restarts_due -= 1.0;
        }
    }

    fn kill_one(&mut self, run: &mut Run<World>, round: u32) {
        let first_mortal = run.roster.liars + run.scenario.events.seeds;
        let mut mortal = run.roster.honest.clone();
        mortal.retain(|member| {
            *member >= first_mortal
                && !run.roster.victims.contains(member)
                && run.cluster.hosts[*member as usize].node.is_some()
        });
        if let Some(&doomed) = mortal.choose(&mut run.rng) {
            run.cluster.kill(doomed);
            run.roster.note_death(doomed);
            run.tally.note_death(doomed, round);
            self.deaths += 1;
        }
    }
}

/// Starts the founders that are due in this round: the seeds at once, and the others evenly spaced.
fn start_founders(run: &mut Run<World>, round: u32) {
    let (args, length) = (&run.scenario.events, run.cluster.config.interval);
    while run.founders_left() > 0 {
        let place = run.founders.len() as u32;
        let steps = if place < args.seeds { 0 } else { place };
        let time = length * args.start_over / run.scenario.honest() * steps;
        if time >= length * (round + 1) {
            return;
        }
        let member = run.enrol_founder(round);
        give_seeds(run, member);
        run.cluster.start_at(time, member);
    }
}

fn give_seeds(run: &mut Run<World>, member: Member) {
    let (args, first_honest) = (&run.scenario.events, run.roster.liars);
    let honest = first_honest..first_honest + args.seeds;
    let mut seeds: Vec<_> = honest.chain(0..args.lying_seeds).collect();
    seeds.shuffle(&mut run.rng);
    run.cluster.host(member).seeds = seeds;
}
