//! One enrolled node, which a test can start, stop and ask.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::rc::Rc;

use peerlot_client::proto::GetStatusResponse;
use peerlot_client::{Client, Peer, Problem};
use rustix::process::Signal;

use super::cluster::Ground;
use super::{Outcome, Process, eventually, names, peerlot, run, wait_until};

pub struct Node {
    pub name: String,
    pub dir: PathBuf,
    pub address: SocketAddr,
    variables: Vec<(String, String)>,
    process: Option<Process>,
    client: Option<Client>,
    _ground: Rc<Ground>,
}

impl Node {
    pub(super) fn new(
        name: String,
        dir: PathBuf,
        address: SocketAddr,
        variables: Vec<(String, String)>,
        ground: Rc<Ground>,
    ) -> Self {
        Self {
            name,
            dir,
            address,
            variables,
            process: None,
            client: None,
            _ground: ground,
        }
    }

    pub fn config(&self) -> PathBuf {
        self.dir.join("peerlot.toml")
    }

    pub fn socket(&self) -> PathBuf {
        self.dir.join("api.sock")
    }

    /// The argument that makes this node another's seed.
    pub fn as_seed(&self) -> String {
        format!("--seed={}", self.address)
    }

    /// Sets a variable for the next start.
    pub fn set(&mut self, variable: &str, value: impl ToString) {
        self.variables
            .push((variable.to_owned(), value.to_string()));
    }

    /// `peerlot init` for this node.
    pub fn init(&self, arguments: &[&str]) -> Command {
        let mut init = peerlot();
        init.args([
            "init",
            "--name",
            &self.name,
            "--listen",
            &self.address.to_string(),
        ]);
        init.arg("--dir").arg(&self.dir).args(arguments);
        init.envs(self.variables.iter().cloned());
        init
    }

    /// A new token from this node, which is the issuer.
    pub fn token(&self, arguments: &[&str]) -> String {
        let printed = run(self.command(&["token", "create"]).args(arguments)).success();
        printed.trim().to_owned()
    }

    /// `peerlot run` for this node, not yet started.
    pub fn daemon(&self) -> Command {
        let mut command = self.command(&["run"]);
        command.envs(self.variables.iter().cloned());
        command
    }

    /// Starts the daemon, killing any earlier one, and waits until it answers.
    pub async fn start(&mut self) {
        self.kill();
        let mut process = Process::spawn(&mut self.daemon(), &self.dir.join("log"));
        let what = format!("{} answers", self.name);
        let client = eventually(&what, async || {
            assert_eq!(process.exit_status(), None, "{} did not start", self.name);
            let client = Client::connect(self.socket()).await.ok()?;
            let client = client.with_timeout(super::PATIENCE);
            client.status().await.ok().map(|_| client)
        });
        self.client = Some(client.await);
        self.process = Some(process);
    }

    /// Ends the daemon with SIGKILL.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the node is not running")
    }

    pub fn signal(&self, signal: Signal) {
        let process = self.process.as_ref().expect("the node is not running");
        process.signal(signal);
    }

    /// Sends SIGHUP, and waits until the daemon has taken the files.
    pub async fn reload(&self) {
        let reloads = || self.log_lines(&["reloaded the settings"]);
        let before = reloads();
        self.signal(Signal::HUP);
        wait_until(&format!("{} reloads", self.name), async || {
            reloads() > before
        })
        .await;
    }

    /// The log of all its runs.
    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.join("log")).unwrap()
    }

    /// The number of lines in the log that contain all of `parts`.
    pub fn log_lines(&self, parts: &[&str]) -> usize {
        let has_all = |line: &&str| parts.iter().all(|part| line.contains(part));
        self.log().lines().filter(has_all).count()
    }

    pub fn client(&self) -> &Client {
        self.client.as_ref().expect("the node was never started")
    }

    /// A command with this node's `--config`.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = peerlot();
        command.args(arguments).arg("--config").arg(self.config());
        command
    }

    pub fn cli(&self, arguments: &[&str]) -> Outcome {
        run(&mut self.command(arguments))
    }

    pub async fn status(&self) -> GetStatusResponse {
        self.client().status().await.unwrap()
    }

    pub async fn id(&self) -> String {
        self.status().await.node.unwrap().id
    }

    pub async fn member_names(&self) -> BTreeSet<String> {
        names(self.client().members().await.unwrap())
    }

    pub async fn member(&self, name: &str) -> Option<Peer> {
        let members = self.client().members().await.unwrap();
        members.into_iter().find(|peer| peer.name == name)
    }

    /// Lets the daemon run for so many more rounds.
    pub async fn wait_rounds(&self, count: u64) {
        let rounds = async || self.status().await.counters["rounds"];
        let last = rounds().await + count;
        wait_until("the rounds have passed", async || rounds().await >= last).await;
    }

    pub async fn wait_until_well(&self) {
        let what = format!("{} has no problems", self.name);
        wait_until(&what, async || self.status().await.problems.is_empty()).await;
    }

    /// Waits until the status shows the problem with this code.
    pub async fn problem(&self, code: &str) -> Problem {
        eventually(&format!("{} reports {code}", self.name), async || {
            let problems = self.status().await.problems;
            problems.into_iter().find(|problem| problem.code == code)
        })
        .await
    }
}
