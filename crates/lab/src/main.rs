//! The peerlot lab: the simulator, the attackers, the rivals and the papers' experiments.

mod attack;
mod ids;
mod papers;
mod plot;
mod progress;
mod rivals;
mod sim;
mod streams;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "peerlot-lab", version, about)]
struct Cli {
    /// The same seed gives the same output
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Simulate a cluster under attack
    Sim(sim::Args),
    /// Run a node sampler over a file of ids, and print one id for each
    Sample(papers::sample::Args),
    /// Count the ids that an attack on a Count-Min sketch needs
    Effort(papers::effort::Args),
    /// Redraw Figures 3, 4 and 6 to 12 of the node sampling paper
    NodeSamplingFigures(papers::node_sampling::Args),
    /// Redraw Table 1 and Figures 1 to 3 of the pivotal paper
    PivotalFigures(papers::pivotal::Args),
}

fn main() -> anyhow::Result<()> {
    let Cli { seed, command } = Cli::parse();
    match command {
        Command::Sim(args) => sim::run(&args, seed),
        Command::Sample(args) => papers::sample::run(&args, seed),
        Command::Effort(args) => papers::effort::run(&args),
        Command::NodeSamplingFigures(args) => papers::node_sampling::run(&args, seed),
        Command::PivotalFigures(args) => papers::pivotal::run(&args, seed),
    }
}
