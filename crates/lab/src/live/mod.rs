//! Attacks on real daemons over real sockets. They reach only a testnet whose authority key is at
//! hand, and only on loopback and private addresses.

pub mod demo;
pub mod feed;
pub mod flood;
pub mod liars;
pub mod member;
mod testnet;

use anyhow::{Context, Result};

/// Runs an attack on this thread, where its tasks can share state without locks.
fn block_on<T>(attack: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    tokio::task::LocalSet::new()
        .block_on(&runtime.context("cannot start the async runtime")?, attack)
}
