//! Honest daemons to attack, started with `peerlot testnet`.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{self, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use peerlot_client::Client;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::net::UnixStream;
use tokio::time::{Instant, sleep};

use super::member::Issuer;
use crate::{meter, program};

/// Enough for dozens of daemons on a busy machine.
const START_LIMIT: Duration = Duration::from_secs(120);

pub struct Testnet {
    pub clients: Vec<Client>,
    pub issuer: Issuer,
    /// Where the first daemon listens.
    pub entry: SocketAddr,
    first_pid: i32,
    _supervisor: Supervisor,
    _dir: TempDir,
}

struct Supervisor(process::Child);

impl Drop for Supervisor {
    fn drop(&mut self) {
        if matches!(self.0.try_wait(), Ok(None)) {
            let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
            let _ = self.0.wait();
        }
    }
}

impl Testnet {
    /// Starts `nodes` daemons with these variables, and waits until each answers.
    pub async fn start(peerlot: &Path, nodes: usize, variables: &[(&str, String)]) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let (root, log) = (dir.path().join("net"), dir.path().join("log"));
        let child = program::command(peerlot)
            .args([
                "tethered",
                &process::id().to_string(),
                "testnet",
                "--nodes",
                &nodes.to_string(),
                "--dir",
            ])
            .arg(&root)
            .envs(variables.iter().cloned())
            .stdout(Stdio::null())
            .stderr(File::create(&log)?)
            .spawn();
        let mut supervisor =
            Supervisor(child.with_context(|| format!("cannot run {}", peerlot.display()))?);
        let socket = |number: usize| root.join(format!("node-{number}/api.sock"));
        let (deadline, mut clients) = (Instant::now() + START_LIMIT, Vec::new());
        while clients.len() < nodes {
            match Client::connect(socket(clients.len() + 1)).await {
                Ok(client) => clients.push(client),
                Err(_) if supervisor.0.try_wait()?.is_none() && Instant::now() < deadline => {
                    sleep(Duration::from_millis(20)).await;
                }
                Err(_) => bail!("the testnet did not start: {}", fs::read_to_string(&log)?),
            }
        }
        let first = clients[0].status().await?.node.unwrap_or_default();
        let credentials = UnixStream::connect(socket(1)).await?.peer_cred()?;
        Ok(Self {
            clients,
            issuer: Issuer::open(&root.join("ca"))?,
            entry: first
                .addresses
                .first()
                .context("the first daemon has no address")?
                .parse()?,
            first_pid: credentials
                .pid()
                .context("the socket does not tell the daemon's process id")?,
            _supervisor: supervisor,
            _dir: dir,
        })
    }

    /// The first daemon's resident memory in MiB: now, and at its highest so far.
    pub fn resident_mib(&self) -> Result<(f64, f64)> {
        meter::resident_and_peak_mib(self.first_pid)
    }
}
