//! Starting with nobody watching, as a container or a service does.

use std::fs;
use std::os::unix::net::UnixDatagram;

use peerlot_client::Client;

use crate::common::{Cluster, PATIENCE, Process, assert_mentions, eventually, peerlot, run};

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

#[test]
fn systemd_is_told_what_to_do_about_a_missing_key_and_not_to_restart() {
    let cluster = Cluster::new();
    let node = cluster.enrol(&[]);
    fs::remove_file(node.dir.join("node.key")).unwrap();
    let path = cluster.dir().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();

    run(&mut node.daemon()).failure(1);
    run(node.daemon().env("NOTIFY_SOCKET", &path)).failure(78);
    let mut message = [0; 1024];
    let length = systemd.recv(&mut message).unwrap();
    let message = str::from_utf8(&message[..length]).unwrap();
    assert_mentions(message, &["STATUS=", "not enrolled", "peerlot keygen"]);
    assert_eq!(message.lines().count(), 1);
}
