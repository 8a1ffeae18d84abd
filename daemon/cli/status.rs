//! `peerlot status`. The daemon judges its own health; this only shows the verdict.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use peerlot_client::proto::{GetStatusResponse, ServiceStatus};
use peerlot_client::{Health, Peer};
use peerlot_identity::Timestamp;

use super::connect::Daemon;
use super::output::{self, plain, size, span};
use crate::clock::unix_now;
use crate::json::{self, health_name};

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
        output::print_json(&json::status(&status))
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
