//! The alarm on the simulator: the real gossip crate, with an alarm on every honest node.

use std::collections::BTreeMap;

use peerlot_gossip::Config;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};

use super::{Attack, CHURN_PER_ROUND, Score, Setting, Watch};
use crate::attack::{self, Adversary, Member, Roster};
use crate::progress;
use crate::sim::{Cluster, World};

/// An honest run passes through these, evenly spaced, as the share of `nodes` that is then up.
const SIZES: [f64; 5] = [0.25, 1.0, 1.0, 0.5, 1.0];

struct Run<'a> {
    setting: &'a Setting,
    world: World,
    roster: Roster,
    adversary: Adversary,
    attacking: bool,
    watches: BTreeMap<Member, Watch>,
    score: &'a mut Score,
    round: u64,
    deaths_due: f64,
    rng: StdRng,
}

/// A quarter of the cluster starts from one seed; the rest join at once; half die, and are replaced.
pub fn honest_run(setting: &Setting, rounds: u64, score: &mut Score, rng: &mut impl Rng) {
    let mut run = Run::new(setting, Roster::new(1, 0), score, rng);
    run.world.start_with(0, &[]);
    let progress = progress::bar(rounds, "rounds");
    for (phase, size) in (1..).zip(SIZES) {
        run.resize(((setting.nodes as f64 * size) as usize).max(2));
        while run.round < rounds * phase / SIZES.len() as u64 {
            run.play_round();
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    run.watches.values().for_each(|watch| run.score.add(watch));
}

/// The liars behave until the nodes are in their second pane, then attack until each node that was
/// there has noticed or run out of time.
pub fn attacked_run(setting: &Setting, attack: Attack, score: &mut Score, rng: &mut impl Rng) {
    let roster = Roster::new(setting.nodes as Member, setting.liars() as Member);
    let mut run = Run::new(setting, roster, score, rng);
    for &member in &run.roster.honest {
        let sample = run.roster.sample(setting.memory + 1, member, true, rng);
        run.world.start_with(member, &sample);
    }
    while run.watches.values().all(|watch| watch.panes() == 0) {
        run.play_round();
    }
    for _ in 0..rng.random_range(0..run.round) {
        run.play_round();
    }
    let attack = match attack {
        Attack::Flood => attack::Attack::Flood,
        Attack::Peak => attack::Attack::Peak,
    };
    run.adversary = Adversary::new(attack, rng.random());
    run.attacking = true;
    run.watches
        .values_mut()
        .for_each(|watch| watch.start_attack(run.round));
    while run.watches.values().any(Watch::is_undecided) {
        run.play_round();
    }
    run.watches.values().for_each(|watch| run.score.add(watch));
}

impl<'a> Run<'a> {
    fn new(setting: &'a Setting, roster: Roster, score: &'a mut Score, rng: &mut impl Rng) -> Self {
        let mut config = Config::default();
        config.sampler.memory = setting.memory;
        config.sampler.batch = setting.batch;
        let mut world = World::new(config, roster.liars, rng.random());
        world.heard = Some(Vec::new());
        Self {
            setting,
            world,
            roster,
            adversary: Adversary::new(attack::Attack::None, rng.random()),
            attacking: false,
            watches: BTreeMap::new(),
            score,
            round: 0,
            deaths_due: 0.0,
            rng: StdRng::from_rng(rng),
        }
    }

    /// The first honest member is everyone's seed, and never dies.
    fn resize(&mut self, size: usize) {
        while self.roster.live_count() > size
            && let Some(&doomed) = self.roster.honest[1..].choose(&mut self.rng)
        {
            self.world.kill(doomed);
            self.roster.note_death(doomed);
            if let Some(watch) = self.watches.remove(&doomed) {
                self.score.add(&watch);
            }
        }
        while self.roster.live_count() < size {
            let member = self.roster.enrol();
            self.world.start_from(member, self.roster.honest[0]);
        }
    }

    fn play_round(&mut self) {
        let size = self.roster.live_count();
        self.deaths_due += CHURN_PER_ROUND * size as f64;
        self.resize(size - self.deaths_due as usize);
        self.resize(size);
        self.deaths_due = self.deaths_due.fract();

        self.round += 1;
        self.world.round(&self.roster, &mut self.adversary);
        for (member, named) in self.world.heard.replace(Vec::new()).unwrap_or_default() {
            // A node that joins during the attack has no start of it to be timed from.
            let is_late = self.attacking && !self.watches.contains_key(&member);
            if is_late || self.world.hosts[member as usize].node.is_none() {
                continue;
            }
            let watch = self.watches.entry(member);
            let watch = watch.or_insert_with(|| Watch::new(self.setting.memory, &mut self.rng));
            let ids = named.iter().copied();
            if watch.is_undecided() {
                let liars = ids.clone().filter(|&id| self.roster.is_liar(id));
                self.score.heard_under_attack += named.len() as u64;
                self.score.liars_heard += liars.count() as u64;
            }
            watch.hear(ids.map(u64::from), self.round);
        }
    }
}
