//! A node's status as JSON.

use std::collections::BTreeMap;

use peerlot_proto::v1::{GetStatusResponse, Health};
use serde::Serialize;

use super::PeerJson;

pub fn health_name(health: Health) -> &'static str {
    match health {
        Health::Ok => "ok",
        Health::Warning | Health::Unspecified => "warning",
        Health::Failing => "failing",
    }
}

#[derive(Serialize)]
pub struct StatusJson<'a> {
    #[serde(flatten)]
    node: Option<PeerJson<'a>>,
    #[serde(flatten)]
    health: HealthJson<'a>,
    version: &'a str,
    uptime_seconds: u64,
    held: u64,
    withheld: u64,
    population: u64,
    memory: u64,
    strategy: &'a str,
    links: u64,
    divergence_bits: f64,
    alarm: bool,
    authority: &'a str,
    certificate_expires: u64,
    authority_expires: u64,
    revocations: u64,
    counters: &'a BTreeMap<String, u64>,
    refusals: &'a BTreeMap<String, u64>,
    api_refusals: &'a BTreeMap<String, u64>,
    registrations: Vec<RegistrationJson<'a>>,
}

#[derive(Serialize)]
struct RegistrationJson<'a> {
    name: &'a str,
    port: u32,
    offered: bool,
    reason: &'a str,
    uid: Option<u32>,
}

#[derive(Serialize)]
struct ProblemJson<'a> {
    code: &'a str,
    severity: &'static str,
    message: &'a str,
    advice: &'a str,
}

#[derive(Serialize)]
pub struct HealthJson<'a> {
    health: &'static str,
    problems: Vec<ProblemJson<'a>>,
}

/// The verdict alone.
pub fn health(status: &GetStatusResponse) -> HealthJson<'_> {
    let problems = status.problems.iter().map(|problem| ProblemJson {
        code: &problem.code,
        severity: health_name(problem.severity()),
        message: &problem.message,
        advice: &problem.advice,
    });
    HealthJson {
        health: health_name(status.health()),
        problems: problems.collect(),
    }
}

/// What `status --json` prints.
pub fn status(status: &GetStatusResponse) -> StatusJson<'_> {
    let registrations = status.services.iter().map(|service| RegistrationJson {
        name: &service.name,
        port: service.port,
        offered: service.offered,
        reason: &service.reason,
        uid: service.uid,
    });
    StatusJson {
        node: status.node.as_ref().map(PeerJson::from),
        health: health(status),
        version: &status.version,
        uptime_seconds: status.uptime_seconds,
        held: status.held,
        withheld: status.withheld,
        population: status.population,
        memory: status.memory,
        strategy: &status.strategy,
        links: status.links,
        divergence_bits: status.divergence_bits,
        alarm: status.alarm,
        authority: &status.authority,
        certificate_expires: status.certificate_expires,
        authority_expires: status.authority_expires,
        revocations: status.revocations,
        counters: &status.counters,
        refusals: &status.refusals,
        api_refusals: &status.api_refusals,
        registrations: registrations.collect(),
    }
}
