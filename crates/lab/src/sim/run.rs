//! Plays a scenario round by round.

use indicatif::ProgressBar;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::events::Events;
use super::tally::Tally;
use super::world::World;
use super::{Outcome, Scenario, Served};
use crate::attack::{Adversary, Attack, Member, Roster, WAKE_ROUND};
use crate::rivals::Rivals;

/// The rounds that `--churn` is given for.
const CHURN_PERIOD: f64 = 60.0;
/// For `replay-dead`: what five hours leave, where 1% of the members crash each minute.
const DEAD_PER_MEMBER: u32 = 3;

/// Honest nodes that run some protocol, and the liars among them.
pub trait Cluster {
    /// Starts an honest member that already holds `sample`.
    fn start_with(&mut self, member: Member, sample: &[Member]);
    /// Starts an honest member that knows only `seed`.
    fn start_from(&mut self, member: Member, seed: Member);
    fn kill(&mut self, member: Member);
    fn round(&mut self, roster: &Roster, adversary: &mut Adversary);
    fn served(&mut self) -> &mut Served;
    /// Bytes sent by honest nodes so far.
    fn bytes(&self) -> u64;
    /// Bytes sent by one of them, if the model keeps count.
    fn bytes_of(&self, member: Member) -> Option<u64>;
    /// Handshakes that honest nodes began so far.
    fn handshakes(&self) -> u64;
}

/// Runs a valid scenario.
pub fn simulate(scenario: &Scenario, seed: u64, progress: &ProgressBar) -> Outcome {
    let Some(config) = scenario.gossip_config() else {
        let mut run = Run::new(Rivals::new(scenario, seed), scenario, seed);
        while run.founders_left() > 0 {
            let member = run.enrol_founder(0);
            run.cluster.start_from(member, run.roster.honest[0]);
        }
        return run.play(progress, |_, _| {});
    };
    let mut world = World::new(config, scenario.liars(), seed);
    world.network.set_quality(scenario.loss, scenario.delay);
    let mut events = Events::default();
    Run::new(world, scenario, seed).play(progress, |run, round| events.begin_round(run, round))
}

pub(super) struct Run<'a, C> {
    pub scenario: &'a Scenario,
    pub cluster: C,
    pub roster: Roster,
    pub tally: Tally,
    pub rng: SmallRng,
    /// The honest ones among the `--nodes`, as far as they have started.
    pub founders: Vec<Member>,
    adversary: Adversary,
    replacements_due: f64,
}

impl<'a, C: Cluster> Run<'a, C> {
    /// Unless the cluster is to form from seeds, every node starts here, with a uniform sample.
    fn new(cluster: C, scenario: &'a Scenario, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let adversary = Adversary::new(scenario.attacks(), rng.random());
        let mut roster = Roster::new(scenario.liars(), scenario.liars());
        roster.active_liars = adversary.active_liars(roster.liars);
        roster.lying_seeds = scenario.events.lying_seeds;
        let mut run = Self {
            scenario,
            cluster,
            roster,
            tally: Tally::new(scenario),
            rng,
            founders: Vec::new(),
            adversary,
            replacements_due: 0.0,
        };
        while !scenario.from_seeds && run.founders_left() > 0 {
            run.enrol_founder(0);
        }
        // One more than fits, as a real seed sends itself too.
        let (count, with_liars) = (usize::from(scenario.memory) + 1, !run.adversary.is_hiding());
        for &member in &run.founders {
            let sample = run.roster.sample(count, member, with_liars, &mut run.rng);
            run.cluster.start_with(member, &sample);
        }
        run
    }

    pub fn founders_left(&self) -> u32 {
        self.scenario.honest() - self.founders.len() as u32
    }

    /// Adds the next founder to the roster. The last ones are the victims.
    pub fn enrol_founder(&mut self, round: u32) -> Member {
        let member = self.roster.enrol();
        if self.founders_left() <= self.scenario.founding_victims() {
            self.roster.victims.insert(0, member);
        }
        self.founders.push(member);
        self.tally.note_founder(member, round);
        member
    }

    fn play(mut self, progress: &ProgressBar, mut events: impl FnMut(&mut Self, u32)) -> Outcome {
        let (rounds, attacks) = (self.scenario.rounds(), self.adversary.attacks);
        for round in 0..rounds {
            self.adversary.round = round;
            self.roster.active_liars = self.adversary.active_liars(self.roster.liars);
            events(&mut self, round);
            self.churn(round);
            let needs_dead = attacks.has_any(&[Attack::ReplayDead, Attack::DeadBursts]);
            if needs_dead && self.founders_left() == 0 {
                self.add_earlier_deaths();
            }
            if attacks.has(Attack::EclipseJoin) && round == WAKE_ROUND.min(rounds / 2) {
                self.roster.victims = (0..self.scenario.victims).map(|_| self.join()).collect();
            }
            self.cluster.round(&self.roster, &mut self.adversary);
            (self.tally).add_round(&mut self.cluster, &self.roster, attacks, round);
            progress.inc(1);
        }
        self.tally.outcome(&mut self.cluster)
    }

    /// Adds members that crashed before the run. No honest node has heard of them.
    fn add_earlier_deaths(&mut self) {
        while self.roster.dead.len() < (DEAD_PER_MEMBER * self.scenario.nodes) as usize {
            let member = self.roster.enrol();
            self.cluster.kill(member);
            self.roster.note_death(member);
        }
    }

    fn churn(&mut self, round: u32) {
        let Scenario { churn, events, .. } = self.scenario;
        self.replacements_due += churn * f64::from(self.scenario.nodes) / CHURN_PERIOD;
        // Nodes that have yet to start will need their seeds.
        let seeds = if events.start_nodes_later() {
            events.seeds
        } else {
            0
        };
        let spared = self.roster.victims.len() + seeds as usize;
        while self.replacements_due >= 1.0 && self.roster.honest.len() > spared + 1 {
            let doomed = self.roster.any_honest(&mut self.rng);
            if doomed >= self.roster.liars + seeds && !self.roster.victims.contains(&doomed) {
                self.replacements_due -= 1.0;
                self.cluster.kill(doomed);
                self.roster.note_death(doomed);
                let newcomer = self.join();
                self.tally.note_replacement(doomed, newcomer, round);
            }
        }
    }

    /// Starts a newcomer, whose seed is an honest node that has been there a while.
    fn join(&mut self) -> Member {
        let honest = &self.roster.honest;
        let seed = honest[self.rng.random_range(0..honest.len().div_ceil(2))];
        let member = self.roster.enrol();
        self.cluster.start_from(member, seed);
        member
    }
}
