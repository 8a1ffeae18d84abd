//! The settings of one simulated run.

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use peerlot_gossip::Config;
use peerlot_sampler::{SamplerConfig, Strategy};

use crate::attack::{Attack, Member, WAKE_ROUND};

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
    /// What the liars do
    #[arg(long, value_enum, default_value_t = Attack::Flood)]
    pub attack: Attack,
    /// What the honest nodes run
    #[arg(long, value_enum, default_value_t = Sampler::Default)]
    pub sampler: Sampler,
    /// Ids that a node holds
    #[arg(long, default_value_t = 128, value_parser = clap::value_parser!(u16).range(1..=16384))]
    pub memory: u16,
    /// Ids in a reply
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=256))]
    pub batch: u16,
    /// Rounds to run [default: 1500, or 2500 for attacks that start late]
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
    /// Join through one honest seed, instead of starting with a uniform sample
    #[arg(long)]
    pub from_seeds: bool,
    /// Victims of an eclipse. Each gets a call from every liar in every round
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
    pub fn validate(&self) -> Result<()> {
        for (flag, share) in [
            ("byzantine", self.byzantine),
            ("churn", self.churn),
            ("loss", self.loss),
        ] {
            ensure!(
                (0.0..1.0).contains(&share),
                "--{flag} is {share}; expected at least 0 and less than 1"
            );
        }
        ensure!(
            self.turnover > 0.0 && self.turnover.is_finite(),
            "--turnover must be a number above 0"
        );
        ensure!(
            self.nodes - self.liars() >= 2,
            "--nodes and --byzantine leave fewer than two honest nodes"
        );
        let uses_network = self.loss > 0.0 || self.delay != 1 || !self.partition.is_empty();
        ensure!(
            self.gossip_config().is_some() || !uses_network,
            "brahms and basalt run on a perfect network: leave out --loss, --delay and --partition"
        );
        Ok(())
    }

    pub fn liars(&self) -> Member {
        (f64::from(self.nodes) * self.byzantine).round() as Member
    }

    pub fn rounds(&self) -> u32 {
        let late = matches!(self.attack, Attack::Sleeper | Attack::Pulse);
        self.rounds
            .unwrap_or(if late { 5 * WAKE_ROUND } else { 3 * WAKE_ROUND })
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
