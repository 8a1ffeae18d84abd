//! One node's alarm, and the score of many.

use peerlot_sketch::BiasAlarm;
use rand::Rng;
use serde::Serialize;

const PANES: u64 = BiasAlarm::PANES_PER_WINDOW;
/// An attack must be noticed within this many windows.
const DEADLINE_WINDOWS: u64 = 2;

pub struct Watch {
    alarm: BiasAlarm,
    /// The round in which each pane ended, and whether the alarm was then up.
    verdicts: Vec<(u64, bool)>,
    /// The round in which the attack began, and the panes finished by then.
    attack: Option<(u64, usize)>,
}

impl Watch {
    pub fn new(memory: usize, rng: &mut impl Rng) -> Self {
        Self {
            alarm: BiasAlarm::new(memory, rng),
            verdicts: Vec::new(),
            attack: None,
        }
    }

    pub fn hear(&mut self, ids: impl IntoIterator<Item = u64>, round: u64) {
        if self.alarm.hear(ids) {
            self.verdicts.push((round, self.alarm.is_raised()));
        }
    }

    pub fn start_attack(&mut self, round: u64) {
        self.attack = Some((round, self.verdicts.len()));
    }

    pub fn panes(&self) -> u64 {
        self.alarm.panes()
    }

    pub fn windows(&self) -> u64 {
        self.panes() / PANES
    }

    /// The verdicts from before the attack, and those since that came in time.
    fn split(&self) -> [&[(u64, bool)]; 2] {
        let before = self.attack.map_or(self.verdicts.len(), |(_, panes)| panes);
        let (honest, attacked) = self.verdicts.split_at(before);
        [
            honest,
            &attacked[..attacked.len().min((DEADLINE_WINDOWS * PANES) as usize)],
        ]
    }

    /// The panes and rounds from the start of the attack to the alarm, if it came in time.
    fn delay(&self) -> Option<(u64, u64)> {
        let (start, _) = self.attack?;
        let mut verdicts = (1..).zip(self.split()[1]);
        let (panes, &(round, _)) = verdicts.find(|(_, verdict)| verdict.1)?;
        Some((panes, round - start))
    }

    /// Whether an attack is on that the alarm has yet to notice, and still has time to.
    pub fn is_undecided(&self) -> bool {
        let has_time = (self.split()[1].len() as u64) < DEADLINE_WINDOWS * PANES;
        self.attack.is_some() && self.delay().is_none() && has_time
    }
}

#[derive(Default, Serialize)]
pub struct Score {
    /// Whole windows without an attack.
    pub honest_windows: u64,
    /// Those in which the alarm was up at any time; one false rise usually spoils two.
    pub false_windows: u64,
    /// Nodes that were attacked for two windows, or noticed sooner.
    pub attacked: u64,
    pub noticed_in_two_windows: u64,
    /// The longest that any of those took.
    pub slowest_windows: f64,
    pub slowest_rounds: u64,
    /// The ids that simulated nodes heard until then, and the liars' among them.
    pub heard_under_attack: u64,
    pub liars_heard: u64,
}

impl Score {
    pub fn add(&mut self, watch: &Watch) {
        let honest = watch.split()[0];
        self.honest_windows += honest.len() as u64 / PANES;
        let windows = honest.chunks(PANES as usize);
        self.false_windows += windows
            .filter(|panes| panes.iter().any(|pane| pane.1))
            .count() as u64;
        self.attacked += u64::from(watch.attack.is_some() && !watch.is_undecided());
        if let Some((panes, rounds)) = watch.delay() {
            self.noticed_in_two_windows += 1;
            self.slowest_windows = self.slowest_windows.max(panes as f64 / PANES as f64);
            self.slowest_rounds = self.slowest_rounds.max(rounds);
        }
    }
}
