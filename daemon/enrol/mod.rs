//! Making keys and certificates, and the folders that hold them. Nothing here prints.

pub mod authority;
pub mod files;
pub mod node;
pub mod template;

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use rand::TryRng;
use rand::rngs::SysRng;

pub fn now() -> Result<u64> {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    Ok(since_epoch.context("the clock is before 1970")?.as_secs())
}

fn random_seed() -> Result<[u8; 32]> {
    let mut seed = [0; 32];
    let filled = SysRng.try_fill_bytes(&mut seed);
    filled.context("the system gave no randomness for a key")?;
    Ok(seed)
}
