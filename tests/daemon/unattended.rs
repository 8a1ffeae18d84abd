//! Running with nobody watching, as a container or a service does, on a host whose parts can stall.

use std::fs;
use std::io::Write;
use std::net::UdpSocket;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::path::Path;

use peerlot_client::Client;
use rustix::fs::{CWD, Mode, mkfifoat};
use rustix::process::{Pid, Signal, kill_process};
use tokio::net::unix::pipe;

use crate::common::{
    Cluster, Node, PATIENCE, Process, assert_mentions, eventually, in_time, peerlot, run,
    wait_until,
};

#[tokio::test]
async fn init_with_run_makes_a_key_once_and_keeps_it() {
    let cluster = Cluster::new();
    let (dir, listen) = (cluster.dir().join("node"), cluster.address().to_string());
    let mut ids = Vec::new();
    // The second start has no need of the authority.
    for authority in [cluster.authority(), cluster.dir().join("gone")] {
        let mut command = peerlot();
        command.args(["init", "--run", "--listen", &listen]);
        command.arg("--dir").arg(&dir).arg("--ca").arg(authority);
        let _daemon = Process::spawn(&mut command, &cluster.dir().join("log"));
        let status = eventually("the node answers", async || {
            let client = Client::connect(dir.join("api.sock")).await.ok()?;
            client.status().await.ok()
        });
        ids.push(status.await.node.unwrap().id);
    }
    assert_eq!(ids[0], ids[1]);
}

#[test]
fn if_missing_makes_an_authority_once_and_refuses_a_broken_one() {
    let dir = tempfile::tempdir().unwrap();
    let arguments = ["ca", "init", "--if-missing", "--dir"];
    let init = || run(peerlot().args(arguments).arg(dir.path()));
    let key = || fs::read(dir.path().join("authority.key")).unwrap();
    init().success();
    let first = key();
    assert_mentions(&init().success(), &["Kept"]);

    fs::remove_file(dir.path().join("authority.cert")).unwrap();
    assert_mentions(&init().failure(1), &["authority.cert"]);
    assert_eq!(key(), first);
}

/// Runs a daemon that cannot start under a stand-in for systemd, and returns the status it sent.
fn status_after_failure(node: &Node, exit_status: i32) -> String {
    let path = node.dir.join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();

    run(&mut node.daemon()).failure(1);
    run(node.daemon().env("NOTIFY_SOCKET", &path)).failure(exit_status);
    let mut message = [0; 4096];
    let length = systemd.recv(&mut message).unwrap();
    let message = str::from_utf8(&message[..length]).unwrap();
    assert_eq!(message.lines().count(), 1);
    message.strip_prefix("STATUS=").unwrap().to_owned()
}

#[test]
fn systemd_is_told_what_to_do_about_a_missing_key_and_not_to_restart() {
    let node = Cluster::new().enrol(&[]);
    fs::remove_file(node.dir.join("node.key")).unwrap();
    assert_mentions(
        &status_after_failure(&node, 78),
        &["not enrolled", "peerlot keygen"],
    );
}

#[test]
fn systemd_is_told_about_an_unusable_path_and_not_to_restart() {
    let cluster = Cluster::new();
    for (variable, path, cause) in [
        ("PEERLOT_STATE_DIR", "node.key", "state_dir"),
        ("PEERLOT_STATE_DIR", "node.key/state", "state_dir"),
        ("PEERLOT_STATE_DIR", "/proc/nowhere", "state_dir"),
        ("PEERLOT_API__SOCKET", "node.key", "api.socket"),
        ("PEERLOT_API__SOCKET", "node.key/api.sock", "api.socket"),
    ] {
        let mut node = cluster.enrol(&[]);
        node.set(variable, path);
        assert_mentions(&status_after_failure(&node, 78), &[cause]);
    }
}

#[test]
fn systemd_is_told_about_a_port_that_is_taken_and_may_restart() {
    let node = Cluster::new().enrol(&[]);
    let _taken = UdpSocket::bind(node.address).unwrap();
    assert_mentions(&status_after_failure(&node, 1), &["cannot listen on UDP"]);
}

/// Makes a file on which every `open` waits, as on a disk that hangs.
fn make_hang(path: &Path) {
    let _ = fs::remove_file(path);
    mkfifoat(CWD, path, Mode::RWXU).unwrap();
}

/// Shows that the daemon still gossips, and stops on SIGTERM with status 0.
async fn assert_unhindered(node: &mut Node, peer: &Node) {
    node.cli(&["tags", "set", "still=here"]).success();
    wait_until("the peer hears of it", async || {
        let member = peer.member(&node.name).await;
        member.is_some_and(|member| member.tags.contains_key("still"))
    })
    .await;
    node.signal(Signal::TERM);
    assert_eq!(node.process().exited().await.code(), Some(0));
}

#[tokio::test]
async fn a_log_that_nobody_reads_is_reported_and_holds_nothing_up() {
    let cluster = Cluster::new();
    let peer = cluster.start(&[]).await;
    let node = cluster.enrol(&[&peer.as_seed()]);
    let (_unread, mut stderr) = UnixStream::pair().unwrap();
    stderr.set_nonblocking(true).unwrap();
    while stderr.write(&[b'.'; 512]).is_ok() {}
    stderr.set_nonblocking(false).unwrap();
    let stderr = || OwnedFd::from(stderr.try_clone().unwrap());
    let spawn = || {
        let mut command = tokio::process::Command::from(node.daemon());
        command.stderr(stderr()).kill_on_drop(true).spawn().unwrap()
    };
    let mut daemon = spawn();

    wait_until("the status says so", async || {
        node.cli(&["status", "--check"])
            .stdout
            .contains("has not taken a log line")
    })
    .await;
    assert!(peer.member(&node.name).await.is_some());
    let second = in_time("a second daemon to give up", spawn().wait()).await;
    assert_eq!(second.unwrap().code(), Some(1));

    let pid = Pid::from_raw(daemon.id().unwrap() as i32).unwrap();
    kill_process(pid, Signal::TERM).unwrap();
    assert!(in_time("the exit", daemon.wait()).await.unwrap().success());
}

#[tokio::test]
async fn a_systemd_that_is_not_reading_holds_nothing_up_and_hears_ready_later() {
    let cluster = Cluster::new();
    let peer = cluster.start(&[]).await;
    let mut node = cluster.enrol(&[&peer.as_seed()]);
    let path = node.dir.join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    // A sender's own buffer may fill before the queue does, so each message has its own.
    let fill = || loop {
        let other = UnixDatagram::unbound().unwrap();
        other.set_nonblocking(true).unwrap();
        if other.send_to(b"OTHER=1\n", &path).is_err() {
            break;
        }
    };
    fill();
    node.set("NOTIFY_SOCKET", path.display());
    node.start().await;
    node.wait_rounds(3).await;

    let mut message = [0; 4096];
    while !message.starts_with(b"READY=1") {
        systemd.recv(&mut message).unwrap();
    }
    fill();
    assert_unhindered(&mut node, &peer).await;
}

#[tokio::test]
async fn a_reload_that_hangs_is_reported_and_a_later_one_works() {
    let cluster = Cluster::new();
    let peer = cluster.start(&[]).await;
    let mut node = cluster.start(&[&peer.as_seed()]).await;
    let settings = fs::read(node.config()).unwrap();
    make_hang(&node.config());
    node.signal(Signal::HUP);
    assert_mentions(
        &node.problem("reload_failed").await.message,
        &["has taken over"],
    );

    fs::remove_file(node.config()).unwrap();
    fs::write(node.config(), settings).unwrap();
    node.reload().await;
    node.wait_until_well().await;
    assert_unhindered(&mut node, &peer).await;
}

#[tokio::test]
async fn a_disk_that_hangs_is_reported_and_holds_nothing_up() {
    let cluster = Cluster::new();
    let peer = cluster.start(&[]).await;
    let mut node = cluster.enrol(&[&peer.as_seed()]);
    fs::create_dir_all(node.dir.join("state")).unwrap();
    make_hang(&node.dir.join("state/state.new"));
    node.start().await;
    assert_mentions(
        &node.problem("state_not_saved").await.message,
        &["has not answered"],
    );
    assert_unhindered(&mut node, &peer).await;
}

#[tokio::test]
async fn a_start_that_hangs_on_a_file_ends_on_sigterm() {
    let node = Cluster::new().enrol(&[]);
    let key = node.dir.join("node.key");
    make_hang(&key);
    let mut daemon = Process::spawn(&mut node.daemon(), &node.dir.join("log"));
    // This succeeds once there is a reader, which then waits for the contents.
    let open = async || pipe::OpenOptions::new().open_sender(&key).ok();
    let _silent = eventually("the daemon reads its key", open).await;
    daemon.signal(Signal::TERM);
    assert_eq!(daemon.exited().await.code(), Some(0));
}
