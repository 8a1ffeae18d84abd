//! The peerlot daemon and its command line.

mod api;
mod cli;
mod clock;
mod enrol;
mod handle;
mod json;
mod logging;
mod metrics;
mod monitor;
mod output;
mod quoting;
mod roster;
mod run;
mod services;
mod settings;
mod state;
mod testnet;

use std::io;
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    // Wrong usage exits here, with status 2.
    let status = match cli::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_has_gone(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // An error may quote a peer.
            for line in format!("error: {error:#}").lines() {
                logging::write((output::plain(line) + "\n").as_bytes());
            }
            match error.is::<run::NeedsOperator>() {
                true => run::NeedsOperator::EXIT_STATUS.into(),
                false => ExitCode::FAILURE,
            }
        }
    };
    logging::flush();
    status
}

/// `peerlot members | head -1` is not a failure.
fn reader_has_gone(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
