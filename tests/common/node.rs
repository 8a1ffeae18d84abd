//! One enrolled node, which a test can start, stop and ask.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::rc::Rc;

use peerlot_client::proto::GetStatusResponse;
use peerlot_client::{Client, Problem};

use super::cluster::Ground;
use super::{Outcome, Process, eventually, names, peerlot, run};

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

    /// Waits until the status shows the problem with this code.
    pub async fn problem(&self, code: &str) -> Problem {
        eventually(&format!("{} reports {code}", self.name), async || {
            let problems = self.status().await.problems;
            problems.into_iter().find(|problem| problem.code == code)
        })
        .await
    }
}
