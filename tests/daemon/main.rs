//! Tests of the real binary, as processes, over real sockets. They share one executable because
//! linking is slow.

#[path = "../common/mod.rs"]
mod common;

mod api;
mod api_limits;
mod cli;
mod membership;
mod metrics;
mod sampling;
mod testnet;
