//! Plays a scenario round by round.

use indicatif::ProgressBar;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::Scenario;
use super::tally::{Outcome, Served, Tally};
use super::world::World;
use crate::attack::{Adversary, Attack, Member, Roster, WAKE_ROUND};
use crate::rivals::Rivals;

/// The rounds that `--churn` is given for.
const CHURN_PERIOD: f64 = 60.0;

/// Honest nodes that run some protocol, and the liars among them.
pub trait Cluster {
    /// Starts an honest member that already holds `sample`.
    fn start_with(&mut self, member: Member, sample: &[Member]);
    /// Starts an honest member that knows only `seed`.
    fn start_from(&mut self, member: Member, seed: Member);
    fn kill(&mut self, member: Member);
    fn round(&mut self, roster: &Roster, adversary: &mut Adversary);
    fn served(&self) -> &Served;
    /// Bytes sent by honest nodes so far.
    fn bytes(&self) -> u64;
    /// Handshakes that honest nodes began so far.
    fn handshakes(&self) -> u64;
}

/// Runs a valid scenario.
pub fn simulate(scenario: &Scenario, seed: u64, progress: &ProgressBar) -> Outcome {
    let Some(config) = scenario.gossip_config() else {
        return play(
            &mut Rivals::new(scenario, seed),
            scenario,
            seed,
            progress,
            |_, _| {},
        );
    };
    let mut world = World::new(config, scenario.liars(), seed);
    world.network.set_quality(scenario.loss, scenario.delay);

    play(&mut world, scenario, seed, progress, |world, round| {
        if let [from, until] = scenario.partition[..] {
            world.network.cut = (from..until)
                .contains(&(round + 1))
                .then_some(|from, to| from % 2 != to % 2);
        }
    })
}

fn play<C: Cluster>(
    cluster: &mut C,
    scenario: &Scenario,
    seed: u64,
    progress: &ProgressBar,
    mut after_round: impl FnMut(&mut C, u32),
) -> Outcome {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut roster = Roster::new(scenario.nodes, scenario.liars());
    let attack = if roster.liars == 0 {
        Attack::None
    } else {
        scenario.attack
    };
    let mut adversary = Adversary::new(attack, rng.random());
    let victims = match attack {
        Attack::Eclipse => scenario.victims.into(),
        Attack::Smear => 1,
        _ => 0,
    };
    roster.victims = roster.honest.iter().rev().take(victims).copied().collect();
    for &member in &roster.honest {
        if scenario.from_seeds {
            cluster.start_from(member, roster.honest[0]);
        } else {
            // One more than fits, as a real seed sends itself too.
            let count = usize::from(scenario.memory) + 1;
            cluster.start_with(
                member,
                &roster.sample(count, member, !adversary.is_hiding(), &mut rng),
            );
        }
    }

    let rounds = scenario.rounds();
    let mut tally = Tally::new(attack, rounds);
    let mut deaths_due = 0.0;
    for round in 0..rounds {
        deaths_due += scenario.churn * f64::from(scenario.nodes) / CHURN_PERIOD;
        while deaths_due >= 1.0 && roster.honest.len() > roster.victims.len() + 1 {
            let doomed = roster.any_honest(&mut rng);
            if !roster.victims.contains(&doomed) {
                deaths_due -= 1.0;
                cluster.kill(doomed);
                roster.bury(doomed);
                tally.newcomers.retain(|&(member, _)| member != doomed);
                tally
                    .newcomers
                    .push((join(cluster, &mut roster, &mut rng), round));
            }
        }
        if attack == Attack::EclipseJoin && round == WAKE_ROUND.min(rounds / 2) {
            roster.victims = (0..scenario.victims)
                .map(|_| join(cluster, &mut roster, &mut rng))
                .collect();
        }
        adversary.round = round;
        cluster.round(&roster, &mut adversary);
        tally.add_round(cluster, &roster, round);
        after_round(cluster, round);
        progress.inc(1);
    }
    tally.outcome(cluster)
}

fn join(cluster: &mut impl Cluster, roster: &mut Roster, rng: &mut SmallRng) -> Member {
    // A seed is a node that has been there a while.
    let seed = roster.honest[rng.random_range(0..roster.honest.len().div_ceil(2))];
    let member = roster.enrol();
    cluster.start_from(member, seed);
    member
}
