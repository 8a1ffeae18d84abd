//! `peerlot join`, `leave` and `tags`: the commands that change a node.

use anyhow::Result;
use peerlot_client::Tags;

use super::connect::Daemon;
use super::output::{self, plain, short_id};
use super::{collect_tags, parse_tag};

#[derive(clap::Args)]
pub struct JoinArgs {
    /// Any member, as HOST or HOST:PORT
    #[arg(value_name = "ADDR")]
    address: String,

    #[command(flatten)]
    daemon: Daemon,
}

#[derive(clap::Args)]
pub struct TagsArgs {
    #[command(subcommand)]
    action: Option<TagsAction>,

    /// Print a JSON object
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

#[derive(clap::Subcommand)]
enum TagsAction {
    /// Print the tags (the default)
    Show,
    /// Add or replace tags, and tell the cluster
    Set {
        /// The tags to set
        #[arg(required = true, value_name = "KEY=VALUE", value_parser = parse_tag)]
        tags: Vec<(String, String)>,
    },
    /// Remove tags, and tell the cluster
    Remove {
        /// The keys of the tags to remove
        #[arg(required = true, value_name = "KEY")]
        keys: Vec<String>,
    },
}

pub async fn join(args: JoinArgs) -> Result<()> {
    let peer = args.daemon.connect().await?.join(args.address).await?;
    let (name, id) = (&peer.name, short_id(&peer.id));
    output::print(&plain(&format!("Joined through {name} ({id}).")))
}

pub async fn leave(daemon: Daemon) -> Result<()> {
    daemon.connect().await?.leave().await?;
    output::print("The node has left the cluster, and its daemon is exiting.")
}

pub async fn tags(args: TagsArgs) -> Result<()> {
    let client = args.daemon.connect().await?;
    let tags = match args.action.unwrap_or(TagsAction::Show) {
        TagsAction::Show => client.status().await?.node.unwrap_or_default().tags,
        TagsAction::Set { tags } => client.set_tags(collect_tags(tags), Vec::new()).await?,
        TagsAction::Remove { keys } => client.set_tags(Tags::new(), keys).await?,
    };
    if args.json {
        return output::print_json(&tags);
    }
    tags.iter()
        .try_for_each(|(key, value)| output::print(&plain(&format!("{key}={value}"))))
}
