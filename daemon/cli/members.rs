//! `peerlot members`.

use anyhow::Result;
use peerlot_client::proto::ListPeersResponse;
use peerlot_client::{Member, Peer};

use super::connect::Daemon;
use super::output;
use super::selection::Select;
use crate::clock::unix_now;
use crate::json;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    select: Select,

    /// Also the node itself, and those suspected, failed, left or revoked, with since when
    #[arg(long)]
    all: bool,

    /// Print a JSON array
    #[arg(long)]
    json: bool,

    /// Print only one HOST:PORT for each peer
    #[arg(long, requires = "service", conflicts_with_all = ["json", "all"])]
    endpoints: bool,

    #[command(flatten)]
    daemon: Daemon,
}

pub async fn run(args: Args) -> Result<()> {
    let selection = args.select.selection();
    let client = args.daemon.connect().await?;
    let mut listed = ListPeersResponse::default();
    match args.all {
        true => listed.members = client.all_members(selection).await?,
        false => listed.peers = client.members_of(selection).await?,
    }
    if args.json {
        output::print_json(&json::listed(&listed))
    } else if args.endpoints {
        print_endpoints(&listed.peers)
    } else if args.all {
        print_states(&listed.members)
    } else {
        print_table(&listed.peers, &args.select)
    }
}

pub fn print_table(peers: &[Peer], select: &Select) -> Result<()> {
    if peers.is_empty() {
        output::remark(&select.no_match());
        return Ok(());
    }
    output::print(&output::peer_table(peers))
}

/// One line for each peer, so that having several addresses does not weigh it more.
pub fn print_endpoints(peers: &[Peer]) -> Result<()> {
    let mut endpoints = peers.iter().filter_map(|peer| peer.endpoints.first());
    endpoints.try_for_each(|endpoint| output::print(&output::plain(endpoint)))
}

fn print_states(members: &[Member]) -> Result<()> {
    if members.is_empty() {
        output::remark("no member matches");
        return Ok(());
    }
    let now = unix_now();
    let rows = members.iter().filter_map(|member| {
        let mark = if member.is_self { " (self)" } else { "" };
        let state = format!("{}{mark}", json::state_name(member.state()));
        let since = format!("{} ago", output::span(now.saturating_sub(member.since)));
        Some((member.peer.as_ref()?, [state, since]))
    });
    output::print(&output::peer_table_with(["STATE", "SINCE"], rows))
}
