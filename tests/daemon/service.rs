//! The daemon as a service: reloads, seeds that are down, stalls, the log and systemd.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net;

use rustix::process::Signal;
use tokio::net::UnixDatagram;

use crate::common::{
    Cluster, Node, Process, assert_mentions, converged, in_time, tags, wait_until,
};

/// Replaces a node's settings with its usual places and these lines.
fn configure(node: &Node, lines: &str) {
    let listen = node.address;
    let usual = format!("listen = '{listen}'\nstate_dir = 'state'\napi.socket = 'api.sock'\n");
    fs::write(node.config(), usual + lines).unwrap();
}

#[tokio::test]
async fn a_reload_changes_tags_seeds_and_log_level_and_names_what_needs_a_restart() {
    let cluster = Cluster::new();
    let seed = cluster.start(&[]).await;
    let node = cluster.start(&["--tag=zone=a", "--tag=old=1"]).await;
    node.cli(&["tags", "set", "by=hand"]).success();
    assert_eq!(node.log_lines(&["DEBUG"]), 0);

    let address = seed.address;
    let changes = "tags.zone = 'b'\nlog.level = 'debug'\nsampler.memory = 5";
    configure(&node, &format!("seeds = '{address}'\n{changes}"));
    node.reload().await;
    wait_until("the seed sees the new tags", async || {
        let peer = seed.member(&node.name).await;
        peer.is_some_and(|peer| peer.tags == tags(&[("by", "hand"), ("zone", "b")]))
    })
    .await;
    wait_until("it logs more", async || node.log_lines(&["DEBUG"]) > 0).await;
    assert_eq!(node.log_lines(&["only after a restart", "sampler"]), 1);
    assert_eq!(node.status().await.memory, 1024);
}

#[tokio::test]
async fn a_bad_reload_keeps_the_old_settings_and_names_the_file_and_the_key() {
    let cluster = Cluster::new();
    let seed = cluster.start(&[]).await;
    let node = cluster.start(&[&seed.as_seed(), "--tag=zone=a"]).await;
    let (file, others) = (node.config().display().to_string(), seed.dir.display());
    for (line, cause) in [
        ("sampler.memroy = 8".to_owned(), [&*file, "sampler.memroy"]),
        ("log.level = 'loud'".to_owned(), [&file, "log.level"]),
        ("advertise = 'nosuch0'".to_owned(), [&file, "advertise"]),
        ("seeds = [".to_owned(), [&file, "line"]),
        (
            format!("certificate = '{others}/node.cert'"),
            ["node-1/node.cert", "another key"],
        ),
        (
            format!("key = '{others}/node.key'\ncertificate = '{others}/node.cert'"),
            [&file, "cannot change its key"],
        ),
    ] {
        configure(&node, &format!("tags.zone = 'b'\n{line}"));
        node.signal(Signal::HUP);
        wait_until(&format!("the status names {cause:?}"), async || {
            let message = node.problem("reload_failed").await.message;
            cause.iter().all(|part| message.contains(part))
        })
        .await;
        wait_until("the log says the same", async || node.log_lines(&cause) > 0).await;
        assert_eq!(node.status().await.node.unwrap().tags["zone"], "a");
    }

    configure(&node, "tags.zone = 'b'");
    node.reload().await;
    node.wait_until_well().await;
    assert_eq!(node.cli(&["tags"]).success(), "zone=b\n");
}

#[tokio::test]
async fn a_node_whose_seeds_are_itself_and_one_that_is_down_keeps_trying() {
    let cluster = Cluster::new();
    let (mut seed, address) = (cluster.enrol(&[]), cluster.address());
    // Advertising another address, as behind NAT, it has to dial to find out who its seed is.
    let own = format!("--seed={address}");
    let advertised = format!("--advertise={}", cluster.address());
    let mut hidden = cluster.enrol_at(address, &[&own, &advertised]);
    hidden.start().await;
    wait_until("it has dialled itself", async || {
        hidden.status().await.counters["handshakes"] > 0
    })
    .await;
    hidden.wait_rounds(15).await;
    let status = hidden.status().await;
    let codes = Vec::from_iter(status.problems.iter().map(|problem| &*problem.code));
    assert_eq!(codes, ["alone"]);
    assert_eq!(status.counters["handshakes"], 2, "one link has two ends");
    drop(hidden);

    let mut node = cluster.enrol_at(address, &[&own, &seed.as_seed()]);
    node.start().await;
    let message = node.problem("seeds_failing").await.message;
    assert_mentions(&message, &[&seed.address.to_string()]);
    assert!(!message.contains(&address.to_string()), "{message}");
    seed.start().await;
    node.wait_until_well().await;
    converged(&[seed, node]).await;
}

#[tokio::test]
async fn a_misconfigured_peer_gets_one_log_line_at_each_end_and_then_counts() {
    let mut ours = Cluster::new().enrol(&[]);
    ours.start().await;
    // A short timeout makes it retry often.
    let theirs = Cluster::new().with("PEERLOT_GOSSIP__PROBE_TIMEOUT", "60ms");
    let stranger = theirs.start(&[&ours.as_seed()]).await;
    wait_until("it has tried many times", async || {
        ours.status().await.refusals["handshake"] >= 12
    })
    .await;

    let caller = stranger.address.ip().to_string();
    assert_eq!(ours.log_lines(&[&caller]), 1, "{}", ours.log());
    assert_eq!(ours.log_lines(&[&caller, "another cluster"]), 1);
    let seed = ours.address.to_string();
    assert_eq!(stranger.log_lines(&[&seed, "another cluster"]), 1);
}

#[tokio::test]
async fn a_node_that_was_stopped_accuses_no_one_and_is_served_again() {
    let nodes = Cluster::heavy().start_converged(5).await;
    let (stalled, others) = nodes.split_last().unwrap();
    stalled.signal(Signal::STOP);
    converged(others).await;
    stalled.signal(Signal::CONT);
    converged(&nodes).await;
    stalled.wait_rounds(15).await;

    assert_eq!(stalled.status().await.counters["probes_failed"], 0);
    for node in others {
        let accused = node.log_lines(&["peer is unresponsive"]);
        assert_eq!(
            accused,
            node.log_lines(&["peer is unresponsive", &stalled.name])
        );
    }
}

#[tokio::test]
async fn systemd_hears_ready_before_any_join_then_status_watchdog_and_stopping() {
    let cluster = Cluster::new();
    let path = cluster.dir().join("notify").display().to_string();
    run_under_systemd(&cluster, &path, UnixDatagram::bind(&path).unwrap()).await;
}

#[tokio::test]
async fn systemd_may_listen_on_an_abstract_socket() {
    let cluster = Cluster::new();
    let name = cluster.dir().display();
    let address = net::SocketAddr::from_abstract_name(name.to_string()).unwrap();
    let systemd = net::UnixDatagram::bind_addr(&address).unwrap();
    systemd.set_nonblocking(true).unwrap();
    let systemd = UnixDatagram::from_std(systemd).unwrap();
    run_under_systemd(&cluster, &format!("@{name}"), systemd).await;
}

async fn run_under_systemd(cluster: &Cluster, socket_name: &str, systemd: UnixDatagram) {
    let hear = async |wanted: &str| {
        let mut buffer = [0; 4096];
        loop {
            let length = in_time(wanted, systemd.recv(&mut buffer)).await.unwrap();
            let message = str::from_utf8(&buffer[..length]).unwrap();
            assert_eq!(message.lines().count(), 1, "{message}");
            if message.starts_with(wanted) {
                return;
            }
        }
    };
    let mut seed = cluster.enrol(&[]);
    let mut node = cluster.enrol(&[&seed.as_seed()]);
    node.set("NOTIFY_SOCKET", socket_name);
    node.set("WATCHDOG_USEC", 600_000);
    let process = Process::spawn(&mut node.daemon(), &node.dir.join("log"));

    hear("READY=1").await;
    node.cli(&["status"]).success();
    for _ in 0..3 {
        hear("WATCHDOG=1").await;
    }
    seed.start().await;
    hear("STATUS=Serving 1 of").await;
    configure(&node, "log.level = 5\nsampler.memory = 'all'");
    process.signal(Signal::HUP);
    hear("STATUS=Serving 1 of about 1 peers; the last reload failed").await;
    process.signal(Signal::TERM);
    hear("STOPPING=1").await;
}
