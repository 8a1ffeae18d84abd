//! The Prometheus endpoint. Each scrape is rendered from the status, so nothing is kept twice.
//!
//! Every label has a fixed set of values; none grows with the cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use peerlot_proto::v1::{GetStatusResponse, Health};
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::api::{self, Stats};
use crate::handle::{Handle, Status};

/// Scrapes in progress. A few Prometheus servers need one each, for a millisecond.
const MAX_CONNECTIONS: usize = 16;
/// Prometheus's own default timeout. A connection serves one request, and idle ones cannot linger.
const SCRAPE_TIME: Duration = Duration::from_secs(10);
/// The request's head; the least that hyper allows.
const MAX_REQUEST_BYTES: usize = 8192;

const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub async fn serve(listener: TcpListener, handle: Handle, stats: Arc<Stats>) {
    let mut scrapes = JoinSet::new();
    loop {
        let Some(stream) = api::accepted(listener.accept().await).await else {
            continue;
        };
        while scrapes.try_join_next().is_some() {}
        if scrapes.len() >= MAX_CONNECTIONS {
            stats.count(api::Refusal::TooManyScrapes);
            continue;
        }
        let (handle, stats) = (handle.clone(), stats.clone());
        let service = service_fn(move |request| {
            std::future::ready(Ok::<_, Infallible>(respond(&request, &handle, &stats)))
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        scrapes.spawn(tokio::time::timeout(SCRAPE_TIME, connection));
    }
}

fn respond<Body>(request: &Request<Body>, handle: &Handle, stats: &Stats) -> Response<String> {
    let (code, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => {
            let mut registry = registry(&api::report(handle, stats), stats);
            register_causes(&mut registry, &handle.status.load());
            (StatusCode::OK, render(&registry))
        }
        (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, "Use GET.\n".to_owned()),
        _ => (StatusCode::NOT_FOUND, "See /metrics.\n".to_owned()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = code;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(TEXT_FORMAT));
    headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    response
}

fn registry(status: &GetStatusResponse, stats: &Stats) -> Registry {
    let mut registry = Registry::with_prefix("peerlot");
    register_gauges(&mut registry, status);
    register_counters(&mut registry, status);

    let build = Family::<_, Gauge>::default();
    build
        .get_or_create(&[("version", env!("CARGO_PKG_VERSION"))])
        .set(1);
    registry.register("build_info", "The daemon's release, as a label", build);

    let problems = Family::<_, Gauge>::default();
    for problem in &status.problems {
        problems
            .get_or_create(&[("code", problem.code.clone())])
            .set(1);
    }
    registry.register("problem", "1 for each problem that status shows", problems);

    let help = "Time from an API request's arrival to the start of its reply";
    registry.register("api_request_duration_seconds", help, stats.latencies());
    registry
}

fn register_gauges(registry: &mut Registry, status: &GetStatusResponse) {
    let mut gauge = |name, value: u64, help| {
        registry.register(name, help, ConstGauge::new(value as f64));
    };
    let working = status.health() != Health::Failing;
    gauge("healthy", working.into(), "0 while the node is failing");
    gauge("uptime_seconds", status.uptime_seconds, "Time since start");
    gauge("peers_held", status.held, "Peers that a draw could return");
    let help = "Peers kept out of draws because they missed a probe";
    gauge("peers_withheld", status.withheld, help);
    gauge("peers_limit", status.memory, "The setting sampler.memory");
    gauge("population", status.population, "Estimated cluster size");
    gauge("links", status.links, "Open connections to other nodes");
    gauge("revocations", status.revocations, "Revoked keys known");
    gauge("alarm", status.alarm.into(), "1 while the bias alarm is up");
    gauge(
        "certificate_expiry_timestamp_seconds",
        status.certificate_expires,
        "When the node's certificate runs out",
    );
    gauge(
        "authority_expiry_timestamp_seconds",
        status.authority_expires,
        "When the last trusted authority runs out",
    );
    let offered = status.services.iter().filter(|it| it.offered);
    let offered = BTreeSet::from_iter(offered.map(|it| &it.name)).len();
    let registered = BTreeSet::from_iter(status.services.iter().map(|it| &it.name)).len();
    let help = "Services that this node offers";
    gauge("services_offered", offered as u64, help);
    let help = "Services registered on this node that it does not offer";
    gauge("services_withheld", (registered - offered) as u64, help);
    let help = "How far the ids heard lately are from uniform, in bits";
    registry.register("divergence", help, ConstGauge::new(status.divergence_bits));
}

/// The figures behind some of the problems.
fn register_causes(registry: &mut Registry, status: &Status) {
    let mut gauge = |name, value: f64, help| registry.register(name, help, ConstGauge::new(value));
    gauge(
        "peers_lost",
        status.lost as f64,
        "Peers given up, and still retried",
    );
    let offset = status.clock_offset.map_or(0, |(seconds, _)| seconds);
    let help = "How far the clock is ahead of most peers'; 0 within 5 minutes";
    gauge("clock_offset_seconds", offset as f64, help);
    let age = status.published.elapsed().as_secs_f64();
    gauge(
        "status_age_seconds",
        age,
        "Time since the gossip loop last reported",
    );
}

fn register_counters(registry: &mut Registry, status: &GetStatusResponse) {
    let total = |name: &str| status.counters.get(name).copied().unwrap_or(0);
    for (name, counter, help) in [
        ("rounds", "rounds", "Gossip rounds"),
        (
            "ids_heard",
            "ids_heard",
            "Ids that went through the sampler",
        ),
        ("admissions", "admissions", "Ids that entered its memory"),
        ("exchanges", "exchanges", "Gossip exchanges"),
        ("handshakes", "handshakes", "Handshakes with other nodes"),
        ("sent_bytes", "bytes_sent", "Bytes sent to other nodes"),
        ("received_bytes", "bytes_received", "Bytes received"),
        (
            "log_lines_lost",
            "log_lines_lost",
            "Log lines that stderr did not take",
        ),
    ] {
        registry.register(name, help, ConstCounter::new(total(counter)));
    }

    let probes = BTreeMap::from([
        ("answered".to_owned(), total("probes_answered")),
        ("failed".to_owned(), total("probes_failed")),
    ]);
    let mut labelled = |name, label: &'static str, totals: &BTreeMap<String, u64>, help| {
        let family = Family::<_, Counter>::default();
        for (value, &total) in totals {
            family
                .get_or_create(&[(label, value.clone())])
                .inc_by(total);
        }
        registry.register(name, help, family);
    };
    labelled("probes", "result", &probes, "Probes of other nodes");
    let results = ["enrolled", "renewed", "refused"];
    let certificates = results.map(|it| (it.to_owned(), total(&format!("certificates_{it}"))));
    labelled(
        "certificates",
        "result",
        &certificates.into(),
        "What the issuer was asked to sign",
    );
    let help = "What the node refused from the network";
    labelled("refusals", "reason", &status.refusals, help);
    let help = "What the node refused from local callers";
    labelled("api_refusals", "reason", &status.api_refusals, help);
}

/// Renders the classic text format, which every scraper and `promtool` read.
///
/// The library writes OpenMetrics, which differs here in one way: it describes a counter under its
/// name without `_total`.
fn render(registry: &Registry) -> String {
    let mut open_metrics = String::new();
    // Writing to a string cannot fail.
    let _ = text::encode_registry(&mut open_metrics, registry);

    let mut classic = open_metrics.clone();
    for line in open_metrics.lines() {
        let described = line.strip_prefix("# TYPE ");
        if let Some(name) = described.and_then(|rest| rest.strip_suffix(" counter")) {
            classic = classic.replace(&format!(" {name} "), &format!(" {name}_total "));
        }
    }
    classic
}
