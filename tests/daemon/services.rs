//! Applications offer services through real daemons, and draws follow them.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;

use peerlot_client::proto::registry_service_client::RegistryServiceClient;
use peerlot_client::proto::{RegisterRequest, ServiceStatus};
use peerlot_client::{Client, Draw, Error, Registration, Service, ServiceState};
use rustix::process::Signal;

use crate::api::channel;
use crate::common::{
    Cluster, Node, Process, assert_mentions, eventually, in_time, peerlot, run, wait_until,
};

/// Waits until `node` draws exactly these ports of `host` for the service.
async fn draws(node: &Node, service: &str, host: &Node, ports: &[u16]) {
    let endpoint = |&port: &u16| SocketAddr::new(host.address.ip(), port).to_string();
    let expected = Vec::from_iter(ports.iter().map(endpoint));
    let what = format!("{} draws {expected:?} for {service}", node.name);
    wait_until(&what, async || {
        let drawn = node.client().draw(Draw::new(9).service(service)).await;
        let peers = drawn.unwrap().peers.into_iter();
        Vec::from_iter(peers.flat_map(|peer| peer.endpoints)) == expected
    })
    .await;
}

async fn withheld(registration: &Registration, reason: &str) {
    wait_until(reason, async || {
        matches!(registration.state(), ServiceState::Withheld(why) if why.contains(reason))
    })
    .await;
}

/// Starts `peerlot register` with these arguments.
fn register(node: &Node, arguments: &[&str]) -> Process {
    let mut command = peerlot();
    command.arg("register").arg("--socket").arg(node.socket());
    Process::spawn(command.args(arguments), &node.dir.join("register.log"))
}

/// A shell script that writes the name of each signal that it traps into `notes`.
fn trapping(notes: &Path) -> String {
    format!(
        "note() {{ echo $1 >> '{}'; }}; trap 'note usr1' USR1; trap 'note term; exit 7' TERM; \
         note ready; for i in $(seq 1800); do sleep 0.1; done",
        notes.display()
    )
}

async fn noted(notes: &Path, word: &str) {
    let has_it = async || fs::read_to_string(notes).is_ok_and(|it| it.contains(word));
    wait_until(&format!("the command notes {word}"), has_it).await;
}

#[tokio::test]
async fn register_offers_a_service_across_a_restart_and_until_it_is_killed() {
    let mut nodes = Cluster::new().start_converged(2).await;
    let application = register(&nodes[0], &["Web", "8080"]);
    draws(&nodes[1], "WEB", &nodes[0], &[8080]).await;
    let other = nodes[0].client().register(Service::new("db", 5432)).await;
    draws(&nodes[1], "db", &nodes[0], &[5432]).await;

    // This one goes while the daemon is down, so only the new run's record can withdraw it.
    nodes[0].kill();
    drop(other);
    application.logged("the daemon has stopped").await;
    nodes[0].start().await;
    let restarted = nodes[0].client().register(Service::new("new", 1)).await;
    draws(&nodes[1], "new", &nodes[0], &[1]).await;
    draws(&nodes[1], "web", &nodes[0], &[8080]).await;
    draws(&nodes[1], "db", &nodes[0], &[]).await;

    drop((application, restarted));
    draws(&nodes[1], "web", &nodes[0], &[]).await;
    draws(&nodes[1], "new", &nodes[0], &[]).await;
}

#[tokio::test]
async fn a_service_is_offered_only_while_its_check_passes() {
    let cluster = Cluster::new();
    let (nodes, address) = (cluster.start_converged(2).await, cluster.address());
    let service = Service::new("web", 80).check(format!("tcp://{address}"));
    let mut registration = nodes[0].client().register(service).await.unwrap();
    withheld(&registration, "connection refused").await;
    assert!(nodes[0].status().await.node.unwrap().services.is_empty());
    let status = nodes[0].cli(&["status"]).success();
    assert_mentions(&status, &["web on port 80", "its check fails"]);

    let listener = TcpListener::bind(address).unwrap();
    in_time("the offer", registration.offered()).await;
    draws(&nodes[1], "web", &nodes[0], &[80]).await;
    drop(listener);
    draws(&nodes[1], "web", &nodes[0], &[]).await;
    withheld(&registration, "its check fails").await;
}

#[tokio::test]
async fn the_settings_offer_services_and_a_reload_changes_them() {
    let nodes = Cluster::new().start_converged(2).await;
    let original = fs::read_to_string(nodes[0].config()).unwrap();
    let reload = async |more: &str| {
        fs::write(nodes[0].config(), format!("{original}\n{more}")).unwrap();
        nodes[0].reload().await;
    };
    reload("[services.web]\nport = 80").await;
    draws(&nodes[1], "web", &nodes[0], &[80]).await;
    assert_mentions(&nodes[0].cli(&["check"]).success(), &["web:80"]);
    let taken = nodes[0].client().register(Service::new("WEB", 81)).await;
    assert!(matches!(taken, Err(Error::Taken(_))), "{taken:?}");

    reload("[services.web]\nport = 81").await;
    draws(&nodes[1], "web", &nodes[0], &[81]).await;
    reload("").await;
    draws(&nodes[1], "web", &nodes[0], &[]).await;
}

#[tokio::test]
async fn what_cannot_be_registered_is_refused_with_the_cause() {
    let cluster = Cluster::new();
    let (issuer, address) = (cluster.start_issuer().await, cluster.address());
    let token = issuer.token(&["--tag=peerlot.services=web,db"]);
    let cluster = cluster
        .with("PEERLOT_API__LISTEN", &address.to_string())
        .with("PEERLOT_SERVICES__MAIL__PORT", "25");
    let node = cluster.start_with_token(&token).await;

    let ServiceStatus { reason, uid, .. } = node.status().await.services.remove(0);
    assert_mentions(&reason, &["certificate", "mail"]);
    assert_eq!(uid, None);
    let refusal = node.cli(&["register", "ftp", "21"]).failure(1);
    assert_mentions(&refusal, &["certificate", "peerlot.services"]);
    assert_mentions(&node.cli(&["register", "a.b", "1"]).failure(2), &["'.'"]);

    let mut stub = RegistryServiceClient::new(channel(&node).await);
    for (name, port, check, cause) in [
        ("", 80, "", "is empty"),
        ("web", 0, "", "from 1 to 65535"),
        ("web", 65_616, "", "from 1 to 65535"),
        ("web", 80, "ftp://localhost", "is not like"),
        ("web", 80, "tcp://0.0.0.0:1", "not an address of this host"),
    ] {
        let (name, check) = (name.into(), check.into());
        let request = RegisterRequest { name, port, check };
        let refusal = stub.register(request).await.unwrap_err();
        assert_eq!(refusal.code(), tonic::Code::InvalidArgument);
        assert_mentions(refusal.message(), &[cause]);
    }

    let anonymous = Client::connect_tcp(address).await.unwrap();
    let refusal = anonymous.register(Service::new("web", 80)).await;
    assert!(matches!(refusal, Err(Error::NotAllowed(_))), "{refusal:?}");
}

#[tokio::test]
async fn watches_that_use_up_their_quota_do_not_keep_a_service_out() {
    let node = Cluster::new().start(&[]).await;
    let mut watches = Vec::new();
    while let Ok(watch) = node.client().watch().await {
        watches.push(watch);
    }
    let registration = node.client().register(Service::new("web", 80)).await;
    in_time("the offer", registration.unwrap().offered()).await;
}

#[tokio::test]
async fn register_passes_on_signals_and_exits_as_its_command_did() {
    let node = Cluster::new().start(&[]).await;
    let notes = node.dir.join("notes");
    let mut wrapper = register(&node, &["web", "80", "--", "sh", "-c", &trapping(&notes)]);
    noted(&notes, "ready").await;
    wrapper.logged("web on port 80 is offered").await;
    wrapper.signal(Signal::USR1);
    noted(&notes, "usr1").await;
    wrapper.signal(Signal::TERM);
    assert_eq!(wrapper.exited().await.code(), Some(7));
    wait_until("the lease has ended", async || {
        node.status().await.services.is_empty()
    })
    .await;

    let outcome = |command: &[&str]| {
        let mut register = node.command(&["register", "web", "80"]);
        run(register.arg("--").args(command))
    };
    outcome(&["sh", "-c", "kill -KILL $$"]).failure(137);
    assert_mentions(&outcome(&["/absent"]).failure(127), &["cannot run /absent"]);
}

#[tokio::test]
async fn a_command_does_not_outlive_a_killed_register() {
    let mut node = Cluster::new().enrol(&[]);
    let notes = node.dir.join("notes");
    let script = trapping(&notes);
    let wrapper = register(&node, &["--wait", "web", "80", "--", "sh", "-c", &script]);
    wrapper.logged("waiting for the daemon").await;
    assert!(!notes.exists());
    node.start().await;
    noted(&notes, "ready").await;
    let offered = async || node.status().await.services.pop().filter(|it| it.offered);
    let uid = eventually("web is offered", offered).await.uid;
    assert_eq!(uid, Some(rustix::process::geteuid().as_raw()));

    drop(wrapper);
    noted(&notes, "term").await;
}

#[tokio::test]
async fn register_waits_for_a_folder_that_does_not_exist_yet() {
    let cluster = Cluster::new();
    let mut node = cluster.blank();
    let mut command = peerlot();
    command.args(["register", "web", "80", "--wait", "--dir"]);
    let log = cluster.dir().join("register.log");
    let application = Process::spawn(command.arg(&node.dir), &log);
    application.logged("waiting for the daemon: cannot").await;
    run(node.init(&["--ca"]).arg(cluster.authority())).success();
    application.logged("waiting for the daemon at").await;
    node.start().await;
    application.logged("web on port 80 is offered").await;
}

#[test]
fn register_gives_up_on_absent_settings_and_never_waits_for_wrong_ones() {
    let dir = tempfile::tempdir().unwrap();
    let arguments = ["register", "web", "80", "--dir"];
    let refusal = || run(peerlot().args(arguments).arg(dir.path())).failure(1);
    assert_mentions(&refusal(), &["waiting", "error: cannot read the settings"]);
    fs::write(dir.path().join("peerlot.toml"), "nonsense = 1").unwrap();
    let wrong = refusal();
    assert_mentions(&wrong, &["nonsense"]);
    assert!(!wrong.contains("waiting"), "{wrong}");
}
