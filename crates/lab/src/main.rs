//! The peerlot lab: the simulator, the attackers, the rivals and the papers' experiments.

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
enum Command {}

fn main() -> anyhow::Result<()> {
    match Cli::parse().command {}
}
