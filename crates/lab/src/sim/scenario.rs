//! The settings of one simulated run.

use anyhow::Result;
use clap::{Parser, ValueEnum};
use peerlot_gossip::Config;
use peerlot_sampler::{SamplerConfig, Strategy};

use super::events::{EventArgs, FIRST_EVENT_ROUND};
use crate::attack::{Attack, Attacks, Member, WAKE_ROUND};

/// Rounds for which a run goes on after its last event, unless `--rounds` is given.
const SETTLING_ROUNDS: u32 = 300;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Sampler {
    /// The daemon's default
    Default,
    /// Algorithm 3 of the node sampling paper, as printed
    Paper,
    /// Admit every id
    None,
    /// Bortnikov et al., 2009
    Brahms,
    /// Auvolat et al., 2023
    Basalt,
}

#[derive(Clone, Debug, Parser)]
pub struct Scenario {
    /// Members, liars included
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(2..=1_000_000))]
    pub nodes: u32,
    /// The liars' share of the members
    #[arg(long, default_value_t = 0.2)]
    pub byzantine: f64,
    /// What the liars do. Attacks combine, and those from replay-leaves on are added to a flood
    /// unless another way of answering is listed
    #[arg(
        long,
        value_enum,
        value_name = "A,B,...",
        value_delimiter = ',',
        default_value = "flood"
    )]
    pub attack: Vec<Attack>,
    /// What the honest nodes run
    #[arg(long, value_enum, default_value_t = Sampler::Default)]
    pub sampler: Sampler,
    /// Ids that a node holds
    #[arg(long, default_value_t = 128, value_parser = clap::value_parser!(u16).range(1..=16384))]
    pub memory: u16,
    /// Ids in a reply
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub batch: u16,
    /// Rounds to run [default: 1500, or 2500 for attacks that start late, or what the events need]
    #[arg(long, value_parser = clap::value_parser!(u32).range(2..))]
    pub rounds: Option<u32>,
    /// New ids a round that default, brahms and basalt aim for
    #[arg(long, default_value_t = SamplerConfig::default().turnover)]
    pub turnover: f64,
    /// Share of the members replaced every 60 rounds. Only honest ones fail, and without a word
    #[arg(long, default_value_t = 0.0)]
    pub churn: f64,
    /// Share of packets lost
    #[arg(long, default_value_t = 0.0)]
    pub loss: f64,
    /// One-way delay in milliseconds, give or take half. A round is 1,000
    #[arg(long, default_value_t = 1)]
    pub delay: u32,
    /// Cut the network in two from one round until another
    #[arg(long, num_args = 2, value_names = ["FROM", "UNTIL"])]
    pub partition: Vec<u32>,
    /// Join through the seeds, instead of starting with a uniform sample
    #[arg(long)]
    pub from_seeds: bool,
    #[command(flatten)]
    pub events: EventArgs,
    /// Victims of replayed leaves, or of an eclipse: a call from every liar in every round
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(1..=10))]
    pub victims: u8,
    /// Columns of the paper's sketch
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
    pub width: u16,
    /// Rows of the paper's sketch
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    pub depth: u8,
    /// Ids in the gossip view that brahms keeps besides its memory
    #[arg(long, default_value_t = 129, value_parser = clap::value_parser!(u16).range(3..))]
    pub view: u16,
    /// Let basalt spend half its ids on pushes, as published, rather than all on pulls
    #[arg(long)]
    pub push: bool,
}

impl Default for Scenario {
    fn default() -> Self {
        Self::parse_from(["sim"])
    }
}

impl Scenario {
    /// The valid scenario that these flags of `sim` give.
    pub fn from_flags(flags: &str) -> Result<Self> {
        let scenario = Self::try_parse_from(["sim"].into_iter().chain(flags.split_whitespace()))?;
        scenario.validate()?;
        Ok(scenario)
    }

    pub fn liars(&self) -> Member {
        (f64::from(self.nodes) * self.byzantine).round() as Member
    }

    /// The honest ones among the `--nodes`.
    pub fn honest(&self) -> u32 {
        self.nodes - self.liars()
    }

    pub fn attacks(&self) -> Attacks {
        match self.liars() {
            0 => Attack::None.into(),
            _ => self.attack[..].into(),
        }
    }

    /// How many of the `--nodes` the attacks single out.
    pub fn founding_victims(&self) -> u32 {
        let attacks = self.attacks();
        if attacks.has(Attack::EclipseJoin) {
            0
        } else if attacks.has_any(&[Attack::Eclipse, Attack::ReplayLeaves, Attack::Rejoin]) {
            self.victims.into()
        } else {
            attacks.has(Attack::Smear).into()
        }
    }

    pub fn rounds(&self) -> u32 {
        let late = Attacks::from(&self.attack[..]).has_any(&[Attack::Sleeper, Attack::Pulse]);
        let for_attacks = if late { 5 * WAKE_ROUND } else { 3 * WAKE_ROUND };
        // The second half, which most figures are taken over, is then of a formed cluster.
        let for_forming = 2 * (self.events.start_over + SETTLING_ROUNDS);
        let for_events =
            (self.events.length(self.honest())).saturating_add(FIRST_EVENT_ROUND + SETTLING_ROUNDS);
        self.rounds
            .unwrap_or(for_attacks.max(for_forming).max(for_events))
    }

    /// The daemon's settings, unless a rival runs.
    pub fn gossip_config(&self) -> Option<Config> {
        let mut config = Config::default();
        config.sampler.strategy = match self.sampler {
            Sampler::Default => Strategy::Default,
            Sampler::Paper => Strategy::Paper,
            Sampler::None => Strategy::None,
            Sampler::Brahms | Sampler::Basalt => return None,
        };
        config.sampler.memory = self.memory.into();
        config.sampler.batch = self.batch.into();
        config.sampler.turnover = self.turnover;
        config.sampler.width = self.width.into();
        config.sampler.depth = self.depth.into();
        Some(config)
    }
}
