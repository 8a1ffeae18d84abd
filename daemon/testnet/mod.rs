//! `peerlot testnet`: a throwaway cluster of real daemons on loopback, with a guided tour.

mod cluster;
pub mod tether;

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use peerlot_client::Draw;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

use crate::output::{peer_table, print, span};
use cluster::{Cluster, Node};

use crate::quoting::shell_word;

/// Each daemon is a process of a few megabytes; larger clusters are for the simulator.
const MAX_NODES: i64 = 256;
/// Far longer than the largest testnet needs on a busy machine.
const CONVERGENCE_LIMIT: Duration = Duration::from_secs(120);
/// Lines of progress while the daemons start. Each takes a call to every daemon.
const STARTUP_LINES: u16 = 8;
/// How often progress is looked at: quick to the eye, and little load.
const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// How many daemons to start
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=MAX_NODES))]
    nodes: u16,

    /// Keep keys, settings and logs in this folder, not in a temporary one
    #[arg(long)]
    dir: Option<PathBuf>,

    /// Stop after this long, such as 10s or 5m, and not at Ctrl-C
    #[arg(long = "for", value_name = "DURATION", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
}

pub async fn run(args: Args) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let mut cluster = Cluster::prepare(args.dir.as_deref())?;
    let outcome = tokio::select! {
        outcome = tour(&mut cluster, &args) => outcome,
        _ = interrupt.recv() => Ok(()),
        _ = terminate.recv() => Ok(()),
        _ = hangup.recv() => Ok(()),
    };
    cluster.stop().await;
    outcome?;
    print("\nEvery daemon has stopped.")
}

async fn tour(cluster: &mut Cluster, args: &Args) -> Result<()> {
    let started = Instant::now();
    let (count, dir) = (args.nodes, cluster.dir().display());
    print(&format!(
        "Starting {count} daemons on loopback, under a throwaway authority in {dir}\n"
    ))?;
    let mut progress = Progress {
        started,
        nodes: count.into(),
        shown: None,
    };
    for added in 1..=count {
        cluster.add_node().await?;
        if added.is_multiple_of(count.div_ceil(STARTUP_LINES)) {
            progress.show(&mut cluster.nodes).await?;
        }
    }
    let deadline = Instant::now() + CONVERGENCE_LIMIT;
    while !progress.show(&mut cluster.nodes).await? {
        ensure!(
            Instant::now() < deadline,
            "the nodes did not find each other; use --dir to keep their logs"
        );
        sleep(POLL).await;
    }
    print("The nodes have found each other.")?;
    show_draws(&cluster.nodes[0]).await?;
    suggest_commands(&cluster.nodes)?;

    let left = args
        .duration
        .map(|all| all.saturating_sub(started.elapsed()));
    print(&match left {
        Some(left) => format!("\nRunning for another {}.", span(left.as_secs())),
        None => "\nRunning until Ctrl-C.".to_owned(),
    })?;
    tokio::select! {
        () = sleep(left.unwrap_or(Duration::MAX)) => Ok(()),
        outcome = report_exits(&mut cluster.nodes) => outcome,
    }
}

/// Shows the nodes find each other.
struct Progress {
    started: Instant,
    /// How many there will be.
    nodes: u64,
    /// The nodes up and the percentage on the last line printed.
    shown: Option<(usize, u64)>,
}

impl Progress {
    /// Prints a line if something has changed, and says whether each node holds all that it can.
    async fn show(&mut self, running: &mut [Node]) -> Result<bool> {
        let (mut held, mut full) = (0, 0);
        for node in &mut *running {
            let status = node.status().await?;
            full = status.memory.min(self.nodes - 1);
            held += status.held.min(full);
        }
        let percent = (held * 100).checked_div(full * self.nodes).unwrap_or(100);
        let up = running.len();
        if self.shown.replace((up, percent)) != Some((up, percent)) {
            let seconds = self.started.elapsed().as_secs_f64();
            let (bar, mean) = ("#".repeat(percent as usize / 5), held as f64 / up as f64);
            print(&format!(
                "{seconds:6.2} s  [{bar:20}]  {up} up, holding {mean:.1} of {full} peers each"
            ))?;
        }
        Ok(percent == 100)
    }
}

async fn show_draws(node: &Node) -> Result<()> {
    let client = node.connect().await?;
    for (what, draw) in [
        ("Random peers", Draw::new(3)),
        ("And again", Draw::new(3)),
        ("From zone b only", Draw::new(2).tag("zone", "b")),
    ] {
        let peers = client.draw(draw).await?.peers;
        if !peers.is_empty() {
            let (name, table) = (&node.name, peer_table(&peers));
            print(&format!("\n{what}, drawn by {name}:\n{table}"))?;
        }
    }
    Ok(())
}

fn suggest_commands(nodes: &[Node]) -> Result<()> {
    let program = program_name()?;
    let mut commands = vec![
        format!("export PEERLOT_SOCKET={}", shell_word(&nodes[0].socket)),
        format!("{program} peers -n 3"),
        format!("{program} members"),
        format!("{program} status"),
        format!("{program} watch &"),
    ];
    if let [_, .., last] = nodes {
        let (name, socket) = (&last.name, shell_word(&last.socket));
        commands.push(format!("{program} tags set role=cache --socket {socket}"));
        commands.push(format!("{program} register web 8080 --socket {socket} &"));
        commands.push(format!("{program} peers --service web"));
        if let Some(pid) = last.pid() {
            commands.push(format!("kill -9 {pid}   # crash {name}, and see it go"));
        }
    }
    let commands = commands.join("\n  ");
    print(&format!("\nTry these in another terminal:\n  {commands}"))
}

/// `peerlot` if that finds this very binary, and otherwise its path, as after `cargo run`.
fn program_name() -> Result<String> {
    let this = env::current_exe()?;
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).find_map(|dir| dir.join("peerlot").canonicalize().ok());
    Ok(match found {
        Some(found) if found == this => "peerlot".to_owned(),
        _ => shell_word(&this),
    })
}

/// Notes each daemon that the user stops, and returns once none is left.
async fn report_exits(nodes: &mut [Node]) -> Result<()> {
    let mut running: Vec<_> = nodes.iter_mut().collect();
    while !running.is_empty() {
        sleep(POLL).await;
        let mut still_running = Vec::new();
        for node in running {
            match node.exit_status() {
                Some(status) => print(&format!("{} has stopped ({status}).", node.name))?,
                None => still_running.push(node),
            }
        }
        running = still_running;
    }
    Ok(())
}
