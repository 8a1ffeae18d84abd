//! `peerlot watch`.

use anyhow::Result;
use clap::builder::NonEmptyStringValueParser;
use peerlot_client::{Change, ChangeReason, Error, Event, Snapshot};
use peerlot_identity::Timestamp;
use serde::Serialize;

use super::connect::Daemon;
use super::selection::Select;
use super::{handler, output};
use crate::clock::unix_now;
use crate::json::PeerJson;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    select: Select,

    /// Run this shell command at the start and after changes, with the peers on its stdin
    ///
    /// It gets what `members --json` prints, and runs one at a time, again after a failure, and never
    /// while the node is failing or has yet to reach its cluster. The watch outlives the daemon.
    #[arg(long, value_name = "COMMAND", conflicts_with = "json", value_parser = NonEmptyStringValueParser::new())]
    exec: Option<String>,

    /// Print one JSON object a line
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
enum EventJson<'a> {
    Snapshot {
        time: &'a str,
        lagged: bool,
        peers: Vec<PeerJson<'a>>,
    },
    Change {
        time: &'a str,
        reason: String,
        served: bool,
        peer: PeerJson<'a>,
    },
}

pub async fn run(args: Args) -> Result<()> {
    let selection = args.select.selection();
    if let Some(command) = &args.exec {
        return handler::run(command, &args.daemon, selection).await;
    }
    let mut events = args.daemon.connect().await?.watch_of(selection).await?;
    loop {
        let event = events.receive().await;
        let time = Timestamp(unix_now()).to_string();
        match event {
            Ok(Some(Event::Snapshot(snapshot))) => print_snapshot(&snapshot, &time, args.json)?,
            Ok(Some(Event::Change(change))) => print_change(change, &time, args.json)?,
            Ok(None) => return Ok(()),
            Err(error @ Error::Stopping(_)) => {
                output::remark(&error.to_string());
                return Ok(());
            }
            Err(error) => return Err(error.into()),
        }
    }
}

fn print_snapshot(snapshot: &Snapshot, time: &str, json: bool) -> Result<()> {
    if json {
        return output::print_json_line(&EventJson::Snapshot {
            time,
            lagged: snapshot.lagged,
            peers: snapshot.peers.iter().map(PeerJson::from).collect(),
        });
    }
    let held = snapshot.peers.len();
    output::print(&if snapshot.lagged {
        format!("{time}  fell behind and missed changes; peers held now: {held}")
    } else {
        format!("{time}  peers held: {held}")
    })?;
    if held > 0 {
        output::print(&output::peer_table(&snapshot.peers))?;
    }
    Ok(())
}

fn print_change(change: Change, time: &str, json: bool) -> Result<()> {
    let reason = reason_name(change.reason());
    let peer = change.peer.unwrap_or_default();
    if json {
        return output::print_json_line(&EventJson::Change {
            time,
            reason,
            served: change.served,
            peer: PeerJson::from(&peer),
        });
    }
    let peer = output::peer_line(&peer);
    output::print(&format!("{time}  {reason:12}  {peer}"))
}

fn reason_name(reason: ChangeReason) -> String {
    let name = reason.as_str_name().trim_start_matches("CHANGE_REASON_");
    name.to_lowercase()
}
