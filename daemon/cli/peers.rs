//! `peerlot peers` and `peerlot members`.

use anyhow::Result;
use peerlot_client::{Draw, Peer};

use super::connect::Daemon;
use super::output::{self, PeerJson};
use super::{collect_tags, parse_tag};
use crate::api::MAX_COUNT;

#[derive(clap::Args)]
pub struct PeersArgs {
    /// How many peers to draw; fewer are printed where fewer match
    #[arg(
        short = 'n',
        long,
        default_value_t = 1,
        value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_COUNT))
    )]
    count: u32,

    /// Only peers with this tag; repeat to require several
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = parse_tag)]
    tags: Vec<(String, String)>,

    /// Never the peer with this full id; may be repeated
    #[arg(long, value_name = "ID")]
    exclude: Vec<String>,

    /// Print a JSON array
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

#[derive(clap::Args)]
pub struct MembersArgs {
    /// Only peers with this tag; repeat to require several
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = parse_tag)]
    tags: Vec<(String, String)>,

    /// Print a JSON array
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

pub async fn draw(args: PeersArgs) -> Result<()> {
    let mut draw = Draw::new(args.count);
    for (key, value) in collect_tags(args.tags) {
        draw = draw.tag(key, value);
    }
    for id in args.exclude {
        draw = draw.exclude(id);
    }
    let drawn = args.daemon.connect().await?.draw(draw).await?;
    print(&drawn.peers, args.json)
}

pub async fn list(args: MembersArgs) -> Result<()> {
    let tags = collect_tags(args.tags);
    let peers = args.daemon.connect().await?.members_with(tags).await?;
    print(&peers, args.json)
}

fn print(peers: &[Peer], json: bool) -> Result<()> {
    if json {
        output::print_json(&peers.iter().map(PeerJson::from).collect::<Vec<_>>())
    } else if peers.is_empty() {
        output::remark("no live peer matches; `peerlot status` says whether the node has any");
        Ok(())
    } else {
        output::print(&output::peer_table(peers))
    }
}
