//! One system's side of the comparison: a copy of this program in namespaces of its own.
//!
//! The network namespace makes every byte on its loopback that system's. In the process namespace
//! the copy is process 1, so the kernel ends every node when it ends, which it does as soon as its
//! input closes. Orders and answers are lines of JSON.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, ChildStdout, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::cluster::{Cluster, Departure};
use super::system::{Installation, System};
use crate::program::output;

const REMOVAL_ATTEMPTS: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    system: System,
    program: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub enum Order {
    /// Starts a new cluster, with `spare` more nodes enrolled. Answers with the seconds it took,
    /// or with null if it did not form and was ended.
    Start {
        size: usize,
        spare: usize,
        gap: Duration,
    },
    /// Asks every node's API whom it serves.
    Confirm,
    /// Answers with an [`Idle`](super::cluster::Idle).
    Idle(Duration),
    /// Answers with the seconds that the news took.
    Lose(Departure),
    /// Ends every node.
    Stop,
}

/// The handle that the comparison holds.
pub struct Side {
    system: System,
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Side {
    pub fn open(system: System, program: &Path, seed: u64) -> Result<Self> {
        let mut process = Command::new("unshare")
            .args(["--net", "--pid", "--fork", "--mount-proc", "--kill-child"])
            .args((!rustix::process::geteuid().is_root()).then_some("--map-root-user"))
            .arg(env::current_exe()?)
            .args(["bench", "side", &format!("--seed={seed}"), system.name()])
            .arg(program)
            // Out of Ctrl-C's reach, so that it lives to remove its files.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot run unshare, which is in util-linux")?;
        let answers = BufReader::new(process.stdout.take().expect("it is piped"));
        Ok(Self {
            system,
            process,
            answers,
        })
    }

    pub fn ask<Answer: DeserializeOwned>(&mut self, order: Order) -> Result<Answer> {
        let orders = self.process.stdin.as_mut().expect("it is piped");
        let mut answer = String::new();
        let read = writeln!(orders, "{}", json!(order));
        let read = read.and_then(|()| self.answers.read_line(&mut answer));
        ensure!(
            read.is_ok_and(|bytes| bytes > 0),
            "the {} side stopped, for the reason above",
            self.system.name()
        );
        Ok(serde_json::from_str(&answer)?)
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.process.wait();
    }
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    ensure!(process::id() == 1, "only `bench serf` can start a side");
    output(Command::new("ip").args(["link", "set", "lo", "up"]))
        .context("cannot bring up the namespace's loopback, which takes iproute2")?;
    let folder = tempfile::Builder::new().prefix("peerlot-bench").tempdir()?;
    let installation = Installation {
        system: args.system,
        program: args.program.clone(),
        dir: folder.path().join("nodes"),
    };
    let (rng, mut cluster) = (&mut StdRng::seed_from_u64(seed), None);
    for line in orders(folder.path().to_owned()) {
        let answer = match (serde_json::from_str(&line)?, &mut cluster) {
            (Order::Start { size, spare, gap }, None) => {
                installation.enrol(size + spare)?;
                let (started, seconds) = Cluster::start(&installation, size, gap)?.unzip();
                cluster = started;
                json!(seconds)
            }
            (Order::Confirm, Some(cluster)) => json!(cluster.confirm()?),
            (Order::Idle(window), Some(cluster)) => json!(cluster.idle(window)?),
            (Order::Lose(departure), Some(cluster)) => json!(cluster.lose_one(departure, rng)?),
            (Order::Stop, _) => {
                cluster = None;
                json!(())
            }
            _ => anyhow::bail!("an order came out of turn: {line}"),
        };
        writeln!(io::stdout(), "{answer}")?;
    }
    Ok(())
}

/// The lines of the input. Its end ends this process, even in the middle of a measurement.
fn orders(folder: PathBuf) -> mpsc::Receiver<String> {
    let (sender, orders) = mpsc::channel();
    thread::spawn(move || {
        for line in io::stdin().lines().map_while(Result::ok) {
            let _ = sender.send(line);
        }
        // A node may be writing its state at that moment.
        let _ = (0..REMOVAL_ATTEMPTS).find(|_| fs::remove_dir_all(&folder).is_ok());
        process::exit(0);
    });
    orders
}
