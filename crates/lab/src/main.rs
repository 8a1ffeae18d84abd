//! The peerlot lab: the simulator, the attackers, the rivals and the papers' experiments.

mod alarm;
mod attack;
mod bench;
mod divergence;
mod estimators;
mod game;
mod ids;
mod live;
mod meter;
mod papers;
mod plot;
mod program;
mod progress;
mod results;
mod rivals;
mod sim;
mod streams;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "peerlot-lab", version, about)]
struct Cli {
    /// The same seed gives the same simulated results
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Simulate a cluster under attack
    Sim(sim::Args),
    /// Run every attack against every sampler, and print the tables of docs/results.md
    Results(results::Args),
    /// Simulate ever larger clusters, and show what each node pays
    Growth(sim::growth::GrowthArgs),
    /// Simulate endless joins and deaths, and show that a node's state stays flat
    Soak(sim::growth::SoakArgs),
    /// Attack real daemons with liars, under the paper's sampler and the default
    Testnet(live::demo::Args),
    /// Add liars to a local testnet
    Liars(live::liars::Args),
    /// Have a member and a stranger send a real daemon all they can
    Flood(live::flood::Args),
    /// Feed a real daemon very many members, and show its memory
    Feed(live::feed::Args),
    /// Run a node sampler over a file of ids, and print one id for each
    Sample(papers::sample::Args),
    /// Count the ids that an attack on a Count-Min sketch needs
    Effort(papers::effort::Args),
    /// Redraw Figures 3, 4 and 6 to 12 of the node sampling paper
    NodeSamplingFigures(papers::node_sampling::Args),
    /// Redraw Table 1 and Figures 1 to 3 of the pivotal paper
    PivotalFigures(papers::pivotal::Args),
    /// Estimate how far a file of ids is from uniform, beside the exact value
    Divergence(divergence::Args),
    /// Compare AnKLe, mended and as printed, with the AMS and CCM estimators
    Estimators(estimators::Args),
    /// Play the bisection attack against samples of the classical and the robust size
    Game(game::Args),
    /// Count the bias alarm's false alarms, and time it under attack
    Alarm(alarm::Args),
    /// Measure real daemons: beside Serf, or the API beside an empty call
    #[command(subcommand)]
    Bench(bench::Command),
}

fn main() -> ExitCode {
    let Err(error) = run(Cli::parse()) else {
        return ExitCode::SUCCESS;
    };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn run(Cli { seed, command }: Cli) -> anyhow::Result<()> {
    match command {
        Command::Sim(args) => sim::run(&args, seed),
        Command::Results(args) => results::run(&args, seed),
        Command::Growth(args) => sim::growth::growth(&args, seed),
        Command::Soak(args) => sim::growth::soak(&args, seed),
        Command::Testnet(args) => live::demo::run(&args, seed),
        Command::Liars(args) => live::liars::run(&args, seed),
        Command::Flood(args) => live::flood::run(&args, seed),
        Command::Feed(args) => live::feed::run(&args, seed),
        Command::Sample(args) => papers::sample::run(&args, seed),
        Command::Effort(args) => papers::effort::run(&args),
        Command::NodeSamplingFigures(args) => papers::node_sampling::run(&args, seed),
        Command::PivotalFigures(args) => papers::pivotal::run(&args, seed),
        Command::Divergence(args) => divergence::run(&args, seed),
        Command::Estimators(args) => estimators::run(&args, seed),
        Command::Game(args) => game::run(&args, seed),
        Command::Alarm(args) => alarm::run(&args, seed),
        Command::Bench(command) => bench::run(&command, seed),
    }
}
