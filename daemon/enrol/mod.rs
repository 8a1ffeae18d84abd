//! The commands that make and check keys and certificates.
//!
//! In one step, `init` makes a node's whole folder where the authority's key is at hand. In two,
//! `keygen` runs on the node and `ca issue` beside the authority, and only a public id and a
//! certificate travel between them.

pub mod ca;
pub mod check;
mod files;
mod issuer;
pub mod node;
mod template;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use rand::TryRng;
use rand::rngs::SysRng;

/// A year of neglect never ends a node, and a lost key does not stay valid for a decade.
const CERTIFICATE_VALIDITY: &str = "2years";

fn now() -> Result<u64> {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    Ok(since_epoch.context("the clock is before 1970")?.as_secs())
}

fn random_seed() -> Result<[u8; 32]> {
    let mut seed = [0; 32];
    let filled = SysRng.try_fill_bytes(&mut seed);
    filled.context("the system gave no randomness for a key")?;
    Ok(seed)
}

/// Parses `--valid-for` into seconds.
fn parse_validity(text: &str) -> Result<u64, &'static str> {
    const CENTURY: Duration = Duration::from_hours(100 * 8766);
    match humantime::parse_duration(text) {
        Ok(duration) if (Duration::from_secs(1)..=CENTURY).contains(&duration) => {
            Ok(duration.as_secs())
        }
        _ => Err("expected a duration from 1s to 100years with its unit, such as 90days"),
    }
}

fn parse_name(text: &str) -> Result<String, peerlot_identity::InvalidField> {
    peerlot_identity::limits::check_name(text).map(|()| text.to_owned())
}
