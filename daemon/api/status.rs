//! The node's status as the API and the metrics report it.

use std::collections::BTreeMap;

use peerlot_proto::v1::{GetStatusResponse, Health};

use super::stats::Stats;
use super::{convert, health};
use crate::clock::unix_now;
use crate::handle::{Handle, Hidden};

pub fn report(handle: &Handle, stats: &Stats) -> GetStatusResponse {
    let status = handle.status.load();
    let held = handle.peers.load().records.len();
    let problems = health::problems(&status, held, unix_now());
    let certificate = status.record.certificate();
    let counters = &status.counters;
    GetStatusResponse {
        node: Some(convert::peer(&status.record, &Hidden::new())),
        health: problems
            .first()
            .map_or(Health::Ok.into(), |worst| worst.severity),
        problems,
        version: env!("CARGO_PKG_VERSION").to_owned(),
        uptime_seconds: status.uptime.as_secs(),
        held: held as u64,
        withheld: status.withheld as u64,
        population: status.population as u64,
        memory: status.memory as u64,
        strategy: status.strategy.to_owned(),
        links: status.links as u64,
        divergence_bits: status.divergence_bits,
        alarm: status.alarm,
        authority: certificate.authority().to_string(),
        certificate_expires: certificate.not_after(),
        authority_expires: status.authority_expiries.last().copied().unwrap_or(0),
        revocations: status.revocations as u64,
        counters: by_name([
            ("rounds", counters.rounds),
            ("ids_heard", counters.ids_heard),
            ("admissions", counters.admissions),
            ("exchanges", counters.exchanges),
            ("handshakes", counters.handshakes),
            ("probes_answered", counters.probes_answered),
            ("probes_failed", counters.probes_failed),
            ("bytes_sent", status.bytes_sent),
            ("bytes_received", status.bytes_received),
            ("certificates_enrolled", status.issuer.enrolled),
            ("certificates_renewed", status.issuer.renewed),
            ("certificates_refused", status.issuer.refused),
            ("log_lines_lost", status.log_lines_lost),
        ]),
        refusals: by_name(counters.refusals()),
        api_refusals: by_name(stats.refusals()),
        services: status.services.clone(),
    }
}

fn by_name(totals: impl IntoIterator<Item = (&'static str, u64)>) -> BTreeMap<String, u64> {
    let owned = |(name, total): (&str, u64)| (name.to_owned(), total);
    totals.into_iter().map(owned).collect()
}
