//! Tying a daemon's life to that of the process that started it.
//!
//! A parent that is killed outright cannot stop its children. So each child first asks the kernel
//! for a SIGTERM on its parent's death, and then becomes the real command; the request survives
//! `exec`. Asking between `fork` and `exec` instead would take unsafe code.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{self, Command};

use anyhow::{Context, Result, ensure};

use crate::output::remark;

#[derive(clap::Args)]
pub struct Args {
    /// The process id of the parent
    parent: u32,

    /// The command is another program, and not one of peerlot's
    #[arg(long)]
    program: bool,

    /// The peerlot command to run, with its arguments
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<()> {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::TERM))?;
    ensure!(parent_id() == args.parent, "the parent has already gone");
    if args.program {
        become_program(&args.command[0], &args.command[1..]);
    }
    let error = Command::new(env::current_exe()?).args(args.command).exec();
    Err(error).context("cannot start the command")
}

/// Exits as a shell would if the program cannot be run.
fn become_program(program: &OsStr, arguments: &[OsString]) -> ! {
    let error = Command::new(program).args(arguments).exec();
    remark(&format!("error: cannot run {}: {error}", program.display()));
    process::exit(match error.kind() {
        ErrorKind::NotFound => 127,
        _ => 126,
    })
}
