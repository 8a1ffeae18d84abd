//! The command line: one variant for each command, and one file for each that needs it.

mod admin;
mod arguments;
mod audit;
mod ca;
mod certificates;
mod check;
mod connect;
mod handler;
mod init;
mod manual;
mod members;
mod peers;
mod plan;
mod register;
mod rotate;
mod selection;
mod short_ids;
mod status;
mod token;
mod watch;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};

use crate::{output, testnet};
use arguments::{collect_tags, parse_tag, wrong_usage};

/// Random live peers for local applications, chosen fairly even when some members lie.
#[derive(Parser)]
#[command(
    name = "peerlot",
    version,
    after_help = "New here? `peerlot testnet` starts a small cluster on this machine."
)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a throwaway cluster of real daemons on loopback
    Testnet(testnet::Args),
    /// List, issue and revoke certificates, and make or rotate the authority
    #[command(subcommand)]
    Ca(ca::Command),
    /// Start a cluster, or enrol a node in one
    Init(init::InitArgs),
    /// Make, list and revoke the tokens with which nodes enrol
    Token(token::Args),
    /// Make a node's key and settings, and print the id for `ca issue`
    Keygen(init::KeygenArgs),
    /// Validate a node's settings, key and certificate, and start nothing
    Check(connect::SettingsFile),
    /// Run the daemon; one that is not enrolled first uses a token, if it finds one
    Run(connect::SettingsFile),
    /// Draw distinct live peers at random, never the node itself
    Peers(peers::PeersArgs),
    /// List every peer that a draw could return now, or with --all every member known
    Members(members::Args),
    /// Offer a service to the cluster, for as long as this or a command runs
    Register(register::Args),
    /// Show whether the node is well, and why not
    Status(status::Args),
    /// Show which ids dominate the gossip, and whose keys to look into
    Audit(audit::Args),
    /// Follow the peers as they come, change and go, or run a handler when they do
    Watch(watch::Args),
    /// Have the node contact another, and merge with its cluster
    Join(admin::JoinArgs),
    /// Have the node tell the cluster that it is leaving, and exit
    Leave(connect::Daemon),
    /// Show or change the node's tags
    Tags(admin::TagsArgs),
    /// Work out the memory to set for a cluster, and what it costs
    Plan(plan::Args),
    /// Print a completion script for a shell
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manpages { dir: PathBuf },
    /// Run another command, which ends when its parent does
    #[command(hide = true)]
    Tethered(testnet::tether::Args),
}

impl Cli {
    pub fn run(self) -> Result<()> {
        match self.command {
            Command::Testnet(args) => block_on(testnet::run(args)),
            Command::Ca(command) => ca::run(command),
            Command::Init(args) => init::init(args),
            Command::Keygen(args) => init::keygen(args),
            Command::Check(args) => check::run(args),
            Command::Token(args) => block_on(token::run(args)),
            Command::Run(file) => init::run(file.path()),
            Command::Peers(args) => block_on(peers::draw(args)),
            Command::Members(args) => block_on(members::run(args)),
            Command::Register(args) => block_on(register::run(args)),
            Command::Status(args) => block_on(status::run(args)),
            Command::Audit(args) => block_on(audit::run(args)),
            Command::Watch(args) => block_on(watch::run(args)),
            Command::Join(args) => block_on(admin::join(args)),
            Command::Leave(daemon) => block_on(admin::leave(daemon)),
            Command::Tags(args) => block_on(admin::tags(args)),
            Command::Plan(args) => plan::run(&args),
            Command::Completions { shell } => manual::print_completions(shell),
            Command::Manpages { dir } => manual::write_pages(&dir),
            Command::Tethered(args) => testnet::tether::run(args),
        }
    }
}

/// Runs a command on the calling thread.
fn block_on<T>(command: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the async runtime")?
        .block_on(command)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn the_commands_are_consistently_defined() {
        Cli::command().debug_assert();
    }
}
