//! `bench api`: draws by gRPC, HTTP and DNS on a real daemon with a full memory, beside an empty call.
//!
//! The calls take turns in short slices, so that a change in the machine's load falls on all alike.

mod calls;
mod dns;
mod feeder;
mod http;

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Serialize;
use tokio::runtime::{Builder, Runtime};

use super::{median, quantile};
use crate::meter;
use crate::program::{Binary, Running, command, output};
use calls::{Call, Caller};
use feeder::{CHANGES_PER_SECOND, Feeder};

/// The default `sampler.memory`.
const PEERS: usize = 1024;
/// One turn of one call.
const SLICE: Duration = Duration::from_millis(100);
/// Turns of each call. The whole run must end well before the daemon gives up on a peer.
const TURNS: u32 = 20;
/// The peers never answer, and with this a probe of one fails only after three minutes.
const PROBE_TIMEOUT: &str = "60s";
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    binary: Binary,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    peers: usize,
    quiet: Vec<Timing>,
    /// The same while records keep changing.
    changing: Vec<Timing>,
    /// The median round trip of a gossip ping, with no queries and beside the `changing` calls.
    ping_us: [f64; 2],
}

#[derive(Serialize)]
struct Timing {
    call: &'static str,
    median_us: f64,
    p99_us: f64,
    calls_per_s: f64,
    /// This ratio and the next are to the empty call.
    latency_ratio: f64,
    throughput_ratio: f64,
    /// The daemon's CPU time for a call, at that throughput. The client's speed is not in it.
    daemon_cpu_us: f64,
    /// The median and the CPU time, as ratios to those of GetPeers for one peer.
    latency_to_get_peers: f64,
    daemon_cpu_to_get_peers: f64,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    let report = measure(&args.binary.path()?, seed)?;
    if args.json {
        println!("{:#}", serde_json::json!(report));
        return Ok(());
    }
    print_table(&format!("{PEERS} peers held"), &report.quiet);
    let heading = format!("and {CHANGES_PER_SECOND} new records a second");
    print_table(&heading, &report.changing);
    let [alone, beside] = report.ping_us;
    println!("A gossip ping takes {alone:.0} µs with no queries, and {beside:.0} µs beside these.");
    Ok(())
}

fn measure(peerlot: &Path, seed: u64) -> Result<Report> {
    let folder = tempfile::Builder::new().prefix("peerlot-bench").tempdir()?;
    let (ca, home) = (folder.path().join("ca"), folder.path().join("node"));
    // The peers' address: held, so that the daemon's dials reach nobody else.
    let silent = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let listen = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let dns = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let daemon = start_daemon(peerlot, &ca, &home, listen, dns)?;

    let (calling, gossiping) = (runtime()?, runtime()?);
    let socket = home.join("api.sock");
    let connect = || calling.block_on(calls::connect(&socket, dns));
    let mut callers = eventually(connect).context("the daemon did not start")?;
    let rng = &mut StdRng::seed_from_u64(seed);
    let feed = Feeder::feed(listen, &ca, PEERS, silent.local_addr()?, rng);
    let mut feeder = gossiping.block_on(feed)?;
    let check_full = |caller: &mut Caller| {
        // The feeder's packets move only while its runtime runs.
        gossiping.block_on(async { tokio::time::sleep(SLICE).await });
        let held = calling.block_on(caller.held())?;
        ensure!(held == PEERS, "the daemon holds {held} peers, not {PEERS}");
        Ok(())
    };
    eventually(|| check_full(&mut callers[0]))?;

    let quiet = calling.block_on(time_calls(&mut callers, daemon.0.id()))?;
    let mut change = |duration| gossiping.block_on(feeder.keep_changing(duration));
    let pings_alone = change(SLICE * TURNS)?;
    let (changing, pings_beside) = thread::scope(|scope| {
        let beside = scope.spawn(|| change(SLICE * TURNS * 2 * Call::ALL.len() as u32));
        let timings = calling.block_on(time_calls(&mut callers, daemon.0.id()));
        (timings, beside.join().expect("the feeder does not panic"))
    });
    check_full(&mut callers[0])?;
    Ok(Report {
        peers: PEERS,
        quiet,
        changing: changing?,
        ping_us: [median(&pings_alone), median(&pings_beside?)],
    })
}

fn start_daemon(
    peerlot: &Path,
    ca: &Path,
    home: &Path,
    listen: SocketAddr,
    dns: SocketAddr,
) -> Result<Running> {
    output(command(peerlot).args(["ca", "init", "--dir"]).arg(ca))?;
    let mut init = command(peerlot);
    init.args(["init", "--name=bench", &format!("--listen={listen}")]);
    output(init.arg("--ca").arg(ca).arg("--dir").arg(home))?;
    let mut run = command(peerlot);
    run.args(["tethered", &std::process::id().to_string()]);
    run.args(["run", "--config"]).arg(home.join("peerlot.toml"));
    run.env("PEERLOT_GOSSIP__PROBE_TIMEOUT", PROBE_TIMEOUT);
    run.env("PEERLOT_DNS__LISTEN", dns.to_string());
    run.env("PEERLOT_LOG__LEVEL", "error").stdout(Stdio::null());
    Running::spawn(run)
}

fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

fn eventually<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(10)),
            outcome => return outcome,
        }
    }
}

async fn time_calls(callers: &mut Vec<Caller>, daemon: u32) -> Result<Vec<Timing>> {
    let mut latencies = Call::ALL.map(|_| Vec::new());
    let mut rates = Call::ALL.map(|_| Vec::new());
    let mut costs = Call::ALL.map(|_| (Duration::ZERO, 0));
    for _ in 0..TURNS {
        for (call, latencies) in Call::ALL.into_iter().zip(&mut latencies) {
            latencies.extend(callers[0].latencies(call, SLICE).await?);
        }
        for (index, call) in Call::ALL.into_iter().enumerate() {
            let (cpu_before, began) = (meter::cpu_time(daemon)?, Instant::now());
            let answered = calls::saturate(callers, call, SLICE).await?;
            rates[index].push(answered as f64 / began.elapsed().as_secs_f64());
            costs[index].0 += meter::cpu_time(daemon)? - cpu_before;
            costs[index].1 += answered;
        }
    }
    let cpu_us = costs.map(|(cpu, answered)| cpu.as_secs_f64() * 1e6 / answered as f64);
    let (floor, one_peer) = (Call::Empty as usize, Call::OnePeer as usize);
    let (floor_us, floor_rate) = (median(&latencies[floor]), median(&rates[floor]));
    let timing = |(index, call): (usize, Call)| {
        let (median_us, calls_per_s) = (median(&latencies[index]), median(&rates[index]));
        Timing {
            call: call.name(),
            median_us,
            p99_us: quantile(&latencies[index], 0.99),
            calls_per_s,
            latency_ratio: median_us / floor_us,
            throughput_ratio: calls_per_s / floor_rate,
            daemon_cpu_us: cpu_us[index],
            latency_to_get_peers: median_us / median(&latencies[one_peer]),
            daemon_cpu_to_get_peers: cpu_us[index] / cpu_us[one_peer],
        }
    };
    Ok(Call::ALL.into_iter().enumerate().map(timing).collect())
}

fn print_table(heading: &str, timings: &[Timing]) {
    println!("{heading:<34} median µs  ratio   p99 µs   calls/s  ratio  daemon CPU µs");
    for timing in timings {
        println!(
            "{:<34}{:>10.1}{:>7.2}{:>9.0}{:>10.0}{:>7.2}{:>15.1}",
            timing.call,
            timing.median_us,
            timing.latency_ratio,
            timing.p99_us,
            timing.calls_per_s,
            timing.throughput_ratio,
            timing.daemon_cpu_us
        );
    }
    for call in [Call::Http, Call::Dns] {
        let timing = &timings[call as usize];
        println!(
            "{}: {:.2} times as long as GetPeers, and {:.2} times its CPU in the daemon",
            timing.call, timing.latency_to_get_peers, timing.daemon_cpu_to_get_peers
        );
    }
    println!();
}
