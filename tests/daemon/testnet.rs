//! `peerlot testnet`.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::common::{Process, assert_mentions, peerlot, run, wait_until};

/// The live processes that `parent` started.
fn children(parent: &Process) -> Vec<u32> {
    let entries = fs::read_dir("/proc").unwrap().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(|&pid| parent_if_alive(pid) == Some(parent.pid()))
        .collect()
}

fn parent_if_alive(pid: u32) -> Option<u32> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    let is_zombie = fields.next()? == "Z";
    fields.next()?.parse().ok().filter(|_| !is_zombie)
}

async fn start(dir: &Path, log: &Path) -> Process {
    let mut command = peerlot();
    command.env("TMPDIR", dir.parent().unwrap());
    command.args(["testnet", "--nodes", "3", "--dir"]).arg(dir);
    let testnet = Process::spawn(&mut command, log);
    testnet.logged("Running until Ctrl-C").await;
    testnet
}

#[test]
fn eight_daemons_converge_draw_and_leave_nothing_behind() {
    let dir = tempfile::tempdir().unwrap();
    let mut command = peerlot();
    command.current_dir(&dir).env("TMPDIR", dir.path());
    let tour = run(command.args(["testnet", "--for", "1s"])).success();
    assert_mentions(
        &tour,
        &["7.0 of 7 peers", "zone=b", "peers -n 3", "has stopped"],
    );
    assert_mentions(&tour, &["register web 8080", "peers --service web"]);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[tokio::test]
async fn no_daemon_outlives_the_testnet_however_it_ends() {
    let dir = tempfile::tempdir().unwrap();
    for (signal, code) in [(Signal::INT, Some(0)), (Signal::KILL, None)] {
        let folder = dir.path().join(format!("net-{}", signal.as_raw()));
        let mut testnet = start(&folder, &folder.with_extension("log")).await;
        let daemons = children(&testnet);
        assert_eq!(daemons.len(), 3);

        testnet.signal(signal);
        assert_eq!(testnet.exited().await.code(), code);
        wait_until("the daemons have gone", async || {
            daemons.iter().all(|&pid| parent_if_alive(pid).is_none())
        })
        .await;
    }
}

#[tokio::test]
async fn a_folder_serves_one_testnet_at_a_time_and_keeps_its_keys() {
    let dir = tempfile::tempdir().unwrap();
    let folder = dir.path().join("net");
    let mut ids = Vec::new();
    for log in ["first", "second"] {
        let mut testnet = start(&folder, &dir.path().join(log)).await;
        let config = folder.join("node-1/peerlot.toml");
        let status = run(peerlot().args(["status", "--json", "--config"]).arg(config)).json();
        ids.push(status["id"].clone());

        let rival = run(peerlot().args(["testnet", "--dir"]).arg(&folder));
        assert_mentions(&rival.failure(1), &["another testnet"]);
        testnet.signal(Signal::TERM);
        testnet.exited().await;
    }
    assert_eq!(ids[0], ids[1]);
}

#[test]
fn a_folder_with_other_files_is_refused_untouched() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("notes"), "mine").unwrap();
    let outcome = run(peerlot().args(["testnet", "--dir"]).arg(dir.path()));
    assert_mentions(&outcome.failure(1), &["other files"]);
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);
}

#[test]
fn a_folder_too_deep_for_socket_paths_still_works() {
    let dir = tempfile::tempdir().unwrap();
    let deep = dir.path().join("d".repeat(120));
    let arguments = ["testnet", "--nodes", "2", "--for", "0s", "--dir"];
    let tour = run(peerlot().args(arguments).arg(deep)).success();
    assert_mentions(&tour, &["found each other"]);
}
