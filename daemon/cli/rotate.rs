//! `peerlot ca rotate`.

use anyhow::Result;
use peerlot_client::proto::{RotateAuthorityRequest, RotationStep};
use peerlot_identity::Timestamp;
use serde::Serialize;

use super::arguments::parse_validity;
use super::certificates::{self, CertificateJson};
use super::connect::Daemon;
use super::output::{plain, print, print_json};

#[derive(clap::Args)]
pub struct Args {
    /// Only show how far a rotation is
    #[arg(long)]
    status: bool,
    /// Take the next step now; the nodes waited for drop out until they reach the issuer
    #[arg(long, conflicts_with = "status")]
    force: bool,
    /// How long the new authority lasts [default: 10years]
    #[arg(long, value_name = "DURATION", value_parser = parse_validity, conflicts_with_all = ["status", "force"])]
    valid_for: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(Serialize)]
struct RotationJson<'a> {
    step: &'static str,
    authority: &'a str,
    waiting_for: Vec<CertificateJson<'a>>,
    ends: Option<u64>,
}

pub async fn run(args: Args) -> Result<()> {
    let request = RotateAuthorityRequest {
        start: !args.status && !args.force,
        force: args.force,
        valid_for_seconds: args.valid_for.unwrap_or(0),
    };
    let rotation = args
        .daemon
        .connect()
        .await?
        .rotate_authority(request)
        .await?;
    let authority = plain(&rotation.authority);
    let (step, sentence) = match rotation.step() {
        RotationStep::Announcing => (
            "announcing",
            format!("Step 1 of 2: nodes are learning to trust authority {authority}."),
        ),
        RotationStep::Reissuing => (
            "reissuing",
            format!("Step 2 of 2: nodes are getting certificates from authority {authority}."),
        ),
        _ => (
            "none",
            format!("No rotation is under way. The authority is {authority}."),
        ),
    };
    if args.json {
        return print_json(&RotationJson {
            step,
            authority: &rotation.authority,
            waiting_for: rotation
                .waiting_for
                .iter()
                .map(CertificateJson::from)
                .collect(),
            ends: Some(rotation.ends).filter(|&it| it > 0),
        });
    }
    print(&sentence)?;
    if !rotation.waiting_for.is_empty() {
        print(
            "It goes on by itself once these have asked the issuer, as each does within an hour.\nRevoke any that is gone for good. `peerlot ca rotate --status` shows this again.\n",
        )?;
        return certificates::print_all(&rotation.waiting_for, false);
    }
    match rotation.ends {
        0 => Ok(()),
        end => print(&format!(
            "All have one. The old authority is dropped at {}.",
            Timestamp(end)
        )),
    }
}
