//! `peerlot audit`: the evidence about bias, from one daemon or pooled over several.

mod render;
mod saved;

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::connect::Daemon;
use super::output;
use crate::json::Audit;
use crate::monitor;
use crate::settings::CONFIG_FILE;

#[derive(clap::Args)]
pub struct Args {
    /// Saved outputs of `peerlot audit --json`, API sockets, or - for standard input
    #[arg(value_name = "SOURCE")]
    sources: Vec<PathBuf>,
    /// A daemon's API socket; may be repeated [env: PEERLOT_SOCKET] [default: /run/peerlot/api.sock]
    #[arg(long, value_name = "PATH")]
    socket: Vec<PathBuf>,
    /// Take a socket from this settings file; may be repeated [env: PEERLOT_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Vec<PathBuf>,
    /// Take a socket from the settings in this node's folder; may be repeated
    #[arg(long, value_name = "NODE")]
    dir: Vec<PathBuf>,
    /// Print JSON, with the samples, to save or to pool later
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args) -> Result<()> {
    let (sockets, files): (Vec<_>, Vec<_>) =
        args.sources.into_iter().partition(|path| is_socket(path));
    let sockets = sockets
        .into_iter()
        .chain(args.socket)
        .map(Daemon::at_socket);
    let in_dirs = args.dir.iter().map(|dir| dir.join(CONFIG_FILE));
    let mut daemons: Vec<_> = sockets
        .chain(
            args.config
                .into_iter()
                .chain(in_dirs)
                .map(Daemon::in_config),
        )
        .collect();
    if daemons.is_empty() && files.is_empty() {
        daemons.push(Daemon::default());
    }

    let mut audits = Vec::new();
    for daemon in daemons {
        audits.push(Audit::of_node(daemon.connect().await?.audit().await?));
    }
    for file in files {
        audits.extend(Audit::load(&file)?);
    }
    let audit = pool(audits)?;
    if args.json {
        output::print_json(&audit)
    } else {
        output::print(&render::text(&audit))
    }
}

fn is_socket(path: &Path) -> bool {
    path.metadata()
        .is_ok_and(|about| about.file_type().is_socket())
}

fn pool(audits: Vec<Audit>) -> Result<Audit> {
    let audits = match <[Audit; 1]>::try_from(audits) {
        Ok([only]) => return Ok(only),
        Err(several) => several,
    };
    let mut nodes: Vec<_> = audits.into_iter().flat_map(|audit| audit.nodes).collect();
    // Two windows of one node overlap, and counting records twice would narrow the bounds falsely.
    nodes.sort_by_key(|evidence| Reverse(evidence.taken_at));
    let mut seen = BTreeSet::new();
    nodes.retain(|evidence| {
        let node = evidence.node.clone().unwrap_or_default();
        let is_first = seen.insert(node.id);
        if !is_first {
            output::remark(&format!(
                "{} is given more than once; using its latest audit",
                node.name
            ));
        }
        is_first
    });
    nodes.sort_by_key(|evidence| evidence.node.as_ref().map(|node| node.name.clone()));
    Ok(Audit::new(monitor::merge(&nodes)?, nodes))
}
