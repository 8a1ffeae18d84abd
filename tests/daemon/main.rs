//! Tests of the real binary, as processes, over real sockets. They share one executable because
//! linking is slow.

#[path = "../common/mod.rs"]
mod common;

mod api;
mod api_clients;
mod api_limits;
mod audit;
mod certificates;
mod cli;
mod dns;
mod draws;
mod enrolment;
mod forgery;
mod handlers;
mod http;
mod members;
mod membership;
mod metrics;
mod plan;
mod renewal;
mod restarts;
mod sampling;
mod service;
mod services;
mod settings;
mod testnet;
mod tokens;
mod unattended;
