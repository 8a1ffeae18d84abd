//! The Prometheus endpoint.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use peerlot_client::{Draw, Service};

use crate::common::{Cluster, PATIENCE, assert_mentions, eventually, wait_until};

fn request(port: SocketAddr, line: &str) -> std::io::Result<String> {
    let mut stream = TcpStream::connect(port)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    Ok(response)
}

pub fn scrape(port: SocketAddr) -> BTreeMap<String, f64> {
    let response = request(port, "GET /metrics").unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    assert_mentions(head, &["200 OK", "version=0.0.4"]);
    let samples = body.lines().filter(|line| !line.starts_with('#'));
    samples
        .map(|line| {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let name = series.split('{').next().unwrap();
            if name.ends_with("_total") {
                assert_mentions(body, &[&format!("# TYPE {name} counter")]);
            }
            (series.to_owned(), value.parse().unwrap())
        })
        .collect()
}

#[tokio::test]
async fn metrics_follow_the_node_and_gain_no_series_as_the_cluster_grows() {
    let cluster = Cluster::new();
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_METRICS__LISTEN", port);
    node.start().await;
    node.client().peers(1).await.unwrap();
    node.client().draw(Draw::new(0)).await.unwrap_err();
    let alone = scrape(port);
    assert_eq!(alone[r#"peerlot_problem{code="alone"}"#], 1.0);

    let seed = node.as_seed();
    let _others = [cluster.start(&[&seed]).await, cluster.start(&[&seed]).await];
    let joined = eventually("the metrics show both peers", async || {
        Some(scrape(port)).filter(|metrics| {
            metrics["peerlot_peers_held"] == 2.0
                && metrics["peerlot_population"] == 3.0
                && metrics["peerlot_admissions_total"] >= 2.0
                && metrics["peerlot_sent_bytes_total"] > 0.0
                && metrics["peerlot_received_bytes_total"] > 0.0
                && metrics[r#"peerlot_probes_total{result="answered"}"#] > 0.0
        })
    })
    .await;
    assert!(joined.keys().all(|series| alone.contains_key(series)));

    let expires = node.status().await.certificate_expires as f64;
    for (series, expected) in [
        ("peerlot_healthy", 1.0),
        ("peerlot_alarm", 0.0),
        ("peerlot_clock_offset_seconds", 0.0),
        ("peerlot_peers_lost", 0.0),
        ("peerlot_log_lines_lost_total", 0.0),
        ("peerlot_certificate_expiry_timestamp_seconds", expires),
        (r#"peerlot_refusals_total{reason="bad_signature"}"#, 0.0),
        (
            r#"peerlot_api_refusals_total{reason="invalid_request"}"#,
            1.0,
        ),
        (
            r#"peerlot_api_request_duration_seconds_count{method="GetPeers"}"#,
            2.0,
        ),
    ] {
        assert_eq!(joined.get(series), Some(&expected), "{series}");
    }
}

#[tokio::test]
async fn a_node_that_has_lost_everyone_fails_until_a_peer_returns_and_not_when_it_leaves() {
    let cluster = Cluster::new().with("PEERLOT_GOSSIP__PROBE_TIMEOUT", "300ms");
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_METRICS__LISTEN", port);
    node.start().await;
    let mut peer = cluster.start(&[&node.as_seed()]).await;
    node.wait_until_well().await;

    peer.kill();
    wait_until("the peer is given up", async || {
        scrape(port)["peerlot_peers_lost"] == 1.0
    })
    .await;
    node.wait_rounds(30).await;
    let metrics = scrape(port);
    assert_eq!(metrics["peerlot_peers_withheld"], 0.0);
    assert_eq!(metrics["peerlot_healthy"], 0.0);
    assert_eq!(metrics[r#"peerlot_problem{code="cut_off"}"#], 1.0);
    node.cli(&["status", "--check"]).failure(1);

    peer.start().await;
    node.wait_until_well().await;
    peer.cli(&["leave"]).success();
    node.problem("alone").await;
    node.cli(&["status", "--check"]).success();
}

#[tokio::test]
async fn the_metrics_port_refuses_other_requests_and_recovers_from_idle_connections() {
    let cluster = Cluster::new();
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_METRICS__LISTEN", port);
    node.start().await;
    assert_mentions(&request(port, "GET /").unwrap(), &["404", "/metrics"]);
    assert_mentions(&request(port, "POST /metrics").unwrap(), &["405"]);

    let idle: Vec<_> = (0..17).map(|_| TcpStream::connect(port).unwrap()).collect();
    wait_until("one is refused", async || {
        node.status().await.api_refusals["too_many_scrapes"] > 0
    })
    .await;
    drop(idle);
    wait_until("scrapes work again", async || {
        request(port, "GET /metrics").is_ok_and(|response| response.contains("200 OK"))
    })
    .await;
}

#[tokio::test]
async fn the_service_gauges_count_each_name_once_as_offered_or_withheld() {
    let cluster = Cluster::new();
    let (mut node, port) = (cluster.enrol(&[]), cluster.address());
    node.set("PEERLOT_METRICS__LISTEN", port);
    node.start().await;
    let gauges_show = async |offered: f64, withheld: f64| {
        let what = format!("{offered} are offered and {withheld} withheld");
        wait_until(&what, async || {
            let metrics = scrape(port);
            metrics["peerlot_services_offered"] == offered
                && metrics["peerlot_services_withheld"] == withheld
        })
        .await;
    };
    gauges_show(0.0, 0.0).await;

    let closed = format!("tcp://{}", cluster.address());
    let mut registrations = Vec::new();
    for service in [
        Service::new("db", 81).check(&closed),
        Service::new("web", 82).check(&closed),
        Service::new("web", 83),
        Service::new("web", 83),
        Service::new("mail", 84),
    ] {
        registrations.push(node.client().register(service).await.unwrap());
    }
    gauges_show(2.0, 1.0).await;
    registrations.truncate(2);
    gauges_show(0.0, 2.0).await;
    registrations.clear();
    gauges_show(0.0, 0.0).await;
}
