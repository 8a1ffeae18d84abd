//! The testnet's files and processes. It enrols and starts nodes with the commands an operator uses.

use std::fs::{self, File};
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{self, Path, PathBuf};
use std::process::{self, ExitStatus, Stdio};
use std::time::Duration;
use std::{env, io};

use anyhow::{Context, Result, bail, ensure};
use peerlot_client::Client;
use peerlot_client::proto::GetStatusResponse;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout_at};

use crate::settings::MAX_SOCKET_PATH;

/// Marks a folder as a testnet's, so that a real authority is never mistaken for a throwaway one.
const MARKER: &str = "testnet.lock";

/// Settings that pass from the environment to the nodes. Any other would make them collide.
const SHARED_SETTINGS: [&str; 3] = ["PEERLOT_GOSSIP__", "PEERLOT_SAMPLER__", "PEERLOT_LOG"];

const ZONES: [&str; 3] = ["a", "b", "c"];
const CAPACITIES: [u32; 4] = [1, 2, 4, 8];

/// A daemon starts in milliseconds and stops within a second; these allow for a busy machine.
const START_LIMIT: Duration = Duration::from_secs(30);
const STOP_LIMIT: Duration = Duration::from_secs(5);

pub struct Cluster {
    pub nodes: Vec<Node>,
    dir: PathBuf,
    /// Where the first node listens.
    seed: Option<String>,
    _lock: File,
    /// Removed at the end. It is `dir` unless the user chose one, and it takes the sockets whose
    /// paths would be too long in `dir`.
    scratch: TempDir,
}

pub struct Node {
    pub name: String,
    pub socket: PathBuf,
    log: PathBuf,
    process: Child,
}

impl Cluster {
    /// Claims the folder. One that an earlier testnet left is used again, with its keys.
    pub fn prepare(dir: Option<&Path>) -> Result<Self> {
        let scratch = scratch_dir().context("cannot create a temporary folder")?;
        let dir = path::absolute(dir.unwrap_or(scratch.path()))?;
        let lock = claim(&dir).with_context(|| format!("cannot use {}", dir.display()))?;
        Ok(Self {
            nodes: Vec::new(),
            dir,
            seed: None,
            _lock: lock,
            scratch,
        })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Enrols and starts one more node, and waits until it answers.
    pub async fn add_node(&mut self) -> Result<()> {
        let index = self.nodes.len();
        let name = format!("node-{}", index + 1);
        let dir = self.dir.join(&name);
        let config = dir.join("peerlot.toml");
        if !config.exists() {
            self.enrol(index, &name, &dir).await?;
        }

        let mut socket = dir.join("api.sock");
        if socket.as_os_str().len() > MAX_SOCKET_PATH {
            socket = self.scratch.path().join(format!("{name}.sock"));
        }
        let log = dir.join("peerlot.log");
        let process = peerlot()?
            .args(["tethered", &process::id().to_string(), "run", "--config"])
            .arg(config)
            .env("PEERLOT_API__SOCKET", &socket)
            .stdout(Stdio::null())
            .stderr(File::create(&log)?)
            .spawn()
            .context("cannot start a daemon")?;
        self.nodes.push(Node {
            name,
            socket,
            log,
            process,
        });

        let status = self.nodes[index].status().await?;
        if self.seed.is_none() {
            self.seed = status.node.and_then(|mut node| node.addresses.pop());
        }
        Ok(())
    }

    async fn enrol(&self, index: usize, name: &str, dir: &Path) -> Result<()> {
        let authority = self.dir.join("ca");
        if !authority.exists() {
            finish(peerlot()?.args(["ca", "init", "--dir"]).arg(&authority)).await?;
        }
        // Holding the port keeps it free until just before the daemon takes it.
        let port = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).context("no free loopback port")?;
        let zone = ZONES[index % ZONES.len()];
        let capacity = CAPACITIES[index % CAPACITIES.len()];

        let mut init = peerlot()?;
        init.args(["init", "--name", name, "--dir"])
            .arg(dir)
            .arg("--ca")
            .arg(authority)
            .arg(format!("--listen={}", port.local_addr()?))
            .arg(format!("--tag=zone={zone}"))
            .arg(format!("--tag=capacity={capacity}"))
            .args(self.seed.iter().map(|seed| format!("--seed={seed}")));
        finish(&mut init).await
    }

    /// Has every daemon leave, and kills any that does not.
    pub async fn stop(mut self) {
        for node in &self.nodes {
            if let Some(pid) = node
                .pid()
                .and_then(|pid| Pid::from_raw(pid.try_into().ok()?))
            {
                let _ = kill_process(pid, Signal::TERM);
            }
        }
        let deadline = Instant::now() + STOP_LIMIT;
        for node in &mut self.nodes {
            if timeout_at(deadline, node.process.wait()).await.is_err() {
                let _ = node.process.kill().await;
            }
        }
    }
}

impl Node {
    /// The process id, until the daemon's exit has been seen.
    pub fn pid(&self) -> Option<u32> {
        self.process.id()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().ok().flatten()
    }

    pub async fn connect(&self) -> Result<Client> {
        Ok(Client::connect(&self.socket).await?)
    }

    /// Waits for the daemon to answer. If it exits instead, the error has its log.
    pub async fn status(&mut self) -> Result<GetStatusResponse> {
        let deadline = Instant::now() + START_LIMIT;
        loop {
            let answer = async { anyhow::Ok(self.connect().await?.status().await?) }.await;
            if answer.is_ok() || Instant::now() > deadline {
                return answer;
            }
            if let Some(status) = self.exit_status() {
                let log = fs::read_to_string(&self.log).unwrap_or_default();
                bail!("{} stopped ({status}):\n{}", self.name, log.trim_end());
            }
            sleep(Duration::from_millis(5)).await;
        }
    }
}

fn scratch_dir() -> io::Result<TempDir> {
    const LONGEST_SUFFIX: &str = "/peerlot-123456/node-256/api.sock";
    let mut parent = path::absolute(env::temp_dir())?;
    if parent.as_os_str().len() + LONGEST_SUFFIX.len() > MAX_SOCKET_PATH {
        parent = PathBuf::from("/tmp");
    }
    tempfile::Builder::new()
        .prefix("peerlot-")
        .tempdir_in(parent)
}

fn claim(dir: &Path) -> Result<File> {
    fs::create_dir_all(dir)?;
    let marker = dir.join(MARKER);
    ensure!(
        marker.exists() || fs::read_dir(dir)?.next().is_none(),
        "it holds other files; name an empty or new folder"
    );
    let lock = File::create(marker)?;
    ensure!(lock.try_lock().is_ok(), "another testnet is running there");
    Ok(lock)
}

/// This binary, out of reach of the terminal's Ctrl-C so that the testnet can stop it in order.
fn peerlot() -> Result<Command> {
    let mut command = Command::new(env::current_exe().context("cannot find the peerlot binary")?);
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        let shared = SHARED_SETTINGS.iter().any(|start| text.starts_with(start));
        if text == "NOTIFY_SOCKET" || (text.starts_with("PEERLOT_") && !shared) {
            command.env_remove(&name);
        }
    }
    command
        .stdin(Stdio::null())
        .process_group(0)
        .kill_on_drop(true);
    Ok(command)
}

async fn finish(command: &mut Command) -> Result<()> {
    let output = command.output().await.context("cannot run peerlot")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    let complaint = complaint.trim().trim_start_matches("error: ");
    ensure!(output.status.success(), "cannot enrol a node: {complaint}");
    Ok(())
}
