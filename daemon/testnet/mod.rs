//! `peerlot testnet`: a throwaway cluster of real daemons on loopback, with a guided tour.

mod cluster;
pub mod tether;

use std::env;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use peerlot_client::Draw;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep};

use crate::cli::output::{peer_table, print};
use cluster::{Cluster, Node};

/// Each daemon is a process of a few megabytes; larger clusters are for the simulator.
const MAX_NODES: i64 = 256;
/// Far longer than the largest testnet needs on a busy machine.
const CONVERGENCE_LIMIT: Duration = Duration::from_secs(120);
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
        "Starting {count} daemons on loopback, under a throwaway authority in {dir}"
    ))?;
    for _ in 0..count {
        cluster.add_node().await?;
    }
    converge(&mut cluster.nodes, started).await?;
    show_draws(&cluster.nodes[0]).await?;
    suggest_commands(&cluster.nodes)?;

    print(&match args.duration {
        Some(duration) => format!("\nRunning for {}.", humantime::format_duration(duration)),
        None => "\nRunning until Ctrl-C.".to_owned(),
    })?;
    let duration = args.duration.unwrap_or(Duration::MAX);
    tokio::select! {
        () = sleep(duration.saturating_sub(started.elapsed())) => Ok(()),
        outcome = report_exits(&mut cluster.nodes) => outcome,
    }
}

/// Shows the nodes find each other, and returns once each holds all that it can.
async fn converge(nodes: &mut [Node], started: Instant) -> Result<()> {
    let count = nodes.len() as u64;
    let mut shown = None;
    print("")?;
    loop {
        let (mut held, mut wanted) = (0, 0);
        for node in &mut *nodes {
            let status = node.status().await?;
            let full = status.memory.min(count - 1);
            held += status.held.min(full);
            wanted += full;
        }
        let percent = (held * 100).checked_div(wanted).unwrap_or(100) as usize;
        if shown.replace(percent) != Some(percent) {
            let (seconds, bar) = (started.elapsed().as_secs_f64(), "#".repeat(percent / 5));
            let mean = held as f64 / count as f64;
            print(&format!(
                "{seconds:6.1} s  [{bar:20}]  a node holds {mean:.1} of {} peers",
                wanted / count
            ))?;
        }
        if held == wanted {
            return print("The nodes have found each other.");
        }
        if started.elapsed() > CONVERGENCE_LIMIT {
            bail!("the nodes did not find each other; use --dir to keep their logs");
        }
        sleep(POLL).await;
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

fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.contains(|c: char| !c.is_alphanumeric() && !"/._-".contains(c)) {
        format!("'{}'", text.replace('\'', r"'\''"))
    } else {
        text.into_owned()
    }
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
