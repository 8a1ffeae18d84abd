//! `peerlot status`. The daemon judges its own health; this only shows the verdict.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use peerlot_client::proto::{GetStatusResponse, ServiceStatus};
use peerlot_client::{Health, Peer};
use peerlot_identity::Timestamp;
use serde::Serialize;

use super::connect::Daemon;
use super::output::{self, plain, size, span};
use crate::clock::unix_now;
use crate::json::PeerJson;

#[derive(clap::Args)]
pub struct Args {
    /// Print a JSON object
    #[arg(long)]
    json: bool,

    /// Exit with status 1 if the node is failing, as a container health check needs
    #[arg(long)]
    check: bool,

    #[command(flatten)]
    daemon: Daemon,
}

pub async fn run(args: Args) -> Result<()> {
    let status = args.daemon.connect().await?.status().await?;
    let node = status.node.clone().unwrap_or_default();
    let printed = if args.json {
        output::print_json(&StatusJson::new(&status, &node))
    } else if args.check {
        output::print(&verdict(&status, &node))
    } else {
        let (verdict, facts) = (verdict(&status, &node), facts(&status, &node));
        output::print(&format!("{verdict}\n\n{facts}"))
    };
    if args.check && status.health() == Health::Failing {
        bail!("the node is failing");
    }
    printed
}

fn verdict(status: &GetStatusResponse, node: &Peer) -> String {
    let state = match status.health() {
        Health::Ok => "is healthy",
        Health::Failing => "is FAILING",
        Health::Warning | Health::Unspecified => "works, but needs attention",
    };
    let mut lines = vec![format!("{} {state}.", node.name)];
    for problem in &status.problems {
        let severity = health_name(problem.severity());
        lines.push(format!("  {severity}: {}", problem.message));
        lines.push(format!("           {}", problem.advice));
    }
    let lines: Vec<_> = lines.iter().map(|line| plain(line)).collect();
    lines.join("\n")
}

fn facts(status: &GetStatusResponse, node: &Peer) -> String {
    let counter = |name: &str| status.counters.get(name).copied().unwrap_or(0);
    let alarm = if status.alarm { "ALARM" } else { "no alarm" };
    let rows = [
        ("id", node.id.clone()),
        ("addresses", node.addresses.join(", ")),
        ("tags", output::tag_list(&node.tags)),
        (
            "peers",
            format!("{} held, {} withheld", status.held, status.withheld),
        ),
        ("population", format!("about {}", status.population)),
        (
            "sampler",
            format!("{}, memory {}", status.strategy, status.memory),
        ),
        (
            "divergence",
            format!("{:.2} bits, {alarm}", status.divergence_bits),
        ),
        ("certificate", expiry(status.certificate_expires)),
        ("authority", expiry(status.authority_expires)),
        (
            "traffic",
            format!(
                "{} sent, {} received, {} links open",
                size(counter("bytes_sent")),
                size(counter("bytes_received")),
                status.links
            ),
        ),
        ("refused", nonzero(&status.refusals)),
        ("API refused", nonzero(&status.api_refusals)),
        (
            "log",
            match counter("log_lines_lost") {
                0 => String::new(),
                lost => format!("{lost} lines lost"),
            },
        ),
        (
            "daemon",
            format!("{}, up {}", status.version, span(status.uptime_seconds)),
        ),
    ];
    let shown = rows.into_iter().filter(|(_, value)| !value.is_empty());
    let shown = shown.chain(status.services.iter().map(|it| ("service", service(it))));
    output::table(shown.map(|(label, value)| [label.to_owned(), value]))
}

fn service(service: &ServiceStatus) -> String {
    let owner = (service.uid).map_or("the settings".to_owned(), |uid| format!("user {uid}"));
    let state = match service.offered {
        true => "offered".to_owned(),
        false => format!("not offered: {}", service.reason),
    };
    format!(
        "{} on port {}, from {owner}, {state}",
        service.name, service.port
    )
}

fn expiry(time: u64) -> String {
    let date = Timestamp(time);
    match time.checked_sub(unix_now()) {
        Some(left) => format!("expires {date}, in {}", span(left)),
        None => format!("expired {date}"),
    }
}

fn nonzero(counts: &BTreeMap<String, u64>) -> String {
    let counted = counts.iter().filter(|(_, count)| **count > 0);
    let parts: Vec<_> = counted
        .map(|(reason, count)| format!("{count} {reason}"))
        .collect();
    parts.join(", ")
}

fn health_name(health: Health) -> &'static str {
    match health {
        Health::Ok => "ok",
        Health::Warning | Health::Unspecified => "warning",
        Health::Failing => "failing",
    }
}

#[derive(Serialize)]
struct StatusJson<'a> {
    #[serde(flatten)]
    node: PeerJson<'a>,
    health: &'static str,
    problems: Vec<ProblemJson<'a>>,
    version: &'a str,
    uptime_seconds: u64,
    held: u64,
    withheld: u64,
    population: u64,
    memory: u64,
    strategy: &'a str,
    links: u64,
    divergence_bits: f64,
    alarm: bool,
    authority: &'a str,
    certificate_expires: u64,
    authority_expires: u64,
    revocations: u64,
    counters: &'a BTreeMap<String, u64>,
    refusals: &'a BTreeMap<String, u64>,
    api_refusals: &'a BTreeMap<String, u64>,
    registrations: Vec<RegistrationJson<'a>>,
}

#[derive(Serialize)]
struct RegistrationJson<'a> {
    name: &'a str,
    port: u32,
    offered: bool,
    reason: &'a str,
    uid: Option<u32>,
}

#[derive(Serialize)]
struct ProblemJson<'a> {
    code: &'a str,
    severity: &'static str,
    message: &'a str,
    advice: &'a str,
}

impl<'a> StatusJson<'a> {
    fn new(status: &'a GetStatusResponse, node: &'a Peer) -> Self {
        let problems = status.problems.iter().map(|problem| ProblemJson {
            code: &problem.code,
            severity: health_name(problem.severity()),
            message: &problem.message,
            advice: &problem.advice,
        });
        let registrations = status.services.iter().map(|service| RegistrationJson {
            name: &service.name,
            port: service.port,
            offered: service.offered,
            reason: &service.reason,
            uid: service.uid,
        });
        Self {
            node: node.into(),
            health: health_name(status.health()),
            problems: problems.collect(),
            version: &status.version,
            uptime_seconds: status.uptime_seconds,
            held: status.held,
            withheld: status.withheld,
            population: status.population,
            memory: status.memory,
            strategy: &status.strategy,
            links: status.links,
            divergence_bits: status.divergence_bits,
            alarm: status.alarm,
            authority: &status.authority,
            certificate_expires: status.certificate_expires,
            authority_expires: status.authority_expires,
            revocations: status.revocations,
            counters: &status.counters,
            refusals: &status.refusals,
            api_refusals: &status.api_refusals,
            registrations: registrations.collect(),
        }
    }
}
