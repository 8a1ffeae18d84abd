//! The peerlot daemon and its command line.

mod api;
mod cli;
mod enrol;
mod handle;
mod logging;
mod metrics;
mod monitor;
mod quoting;
mod run;
mod settings;
mod state;
mod testnet;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    // Wrong usage exits here, with status 2.
    match cli::Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_has_gone(&error) => ExitCode::SUCCESS,
        Err(error) => {
            // An error may quote a peer. If stderr is closed there is no one left to tell.
            let mut stderr = io::stderr().lock();
            for line in format!("error: {error:#}").lines() {
                let _ = writeln!(stderr, "{}", cli::output::plain(line));
            }
            match error.is::<run::NeedsOperator>() {
                true => run::NeedsOperator::EXIT_STATUS.into(),
                false => ExitCode::FAILURE,
            }
        }
    }
}

/// `peerlot members | head -1` is not a failure.
fn reader_has_gone(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
