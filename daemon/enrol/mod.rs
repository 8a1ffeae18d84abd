//! Keys and certificates: making them, and getting them from an issuer. Nothing here prints.
//!
//! | Modules | Job |
//! |---|---|
//! | [`node`], [`template`] | A new node's folder |
//! | [`authority`], [`register`], [`ledger`], `keyring` | An authority's folder |
//! | [`token`], `wire`, [`client`] | Asking an issuer |
//! | [`joining`], [`renewal`], `saving` | A node's first certificate, and its later ones |
//! | [`issuer`] | Answering |

pub mod authority;
pub mod client;
pub mod files;
pub mod issuer;
pub mod joining;
mod keyring;
pub mod ledger;
pub mod node;
pub mod register;
pub mod renewal;
mod saving;
pub mod template;
pub mod token;
mod wire;

use anyhow::{Context, Result};
use rand::TryRng;
use rand::rngs::SysRng;

fn random_seed() -> Result<[u8; 32]> {
    let mut seed = [0; 32];
    let filled = SysRng.try_fill_bytes(&mut seed);
    filled.context("the system gave no randomness for a key")?;
    Ok(seed)
}
