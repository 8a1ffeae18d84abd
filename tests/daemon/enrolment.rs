//! Authorities, keys and certificates, made and checked through the command line.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use peerlot_identity::{
    Authority, AuthorityKey, Certificate, Enrolment, NodeKey, Revocation, Verifier,
};
use tempfile::TempDir;

use crate::common::{Cluster, Outcome, assert_mentions, converged, peerlot, run};

/// A folder to run commands in, with an authority in `ca`.
pub struct Desk(TempDir);

impl Desk {
    pub fn new() -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        desk.run("ca init --dir ca").success();
        desk
    }

    /// One that also has a node called `a`, in a folder of that name.
    pub fn with_node() -> Self {
        let desk = Self::new();
        desk.run("init --dir a --ca ca --name a").success();
        desk
    }

    pub fn run(&self, line: &str) -> Outcome {
        run(peerlot().current_dir(&self.0).args(line.split(' ')))
    }

    pub fn check(&self, node: &str) -> Outcome {
        self.run(&format!("check --config {node}/peerlot.toml"))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    fn certificate(&self, name: &str) -> Certificate {
        let text = self.read(name);
        Certificate::from_pem(&text, &Verifier::new(Authority::from_pem(&text).unwrap())).unwrap()
    }

    fn list(&self, folder: &str) -> Vec<PathBuf> {
        let entries = self.path(folder).read_dir().unwrap();
        entries.map(|entry| entry.unwrap().path()).collect()
    }
}

#[test]
fn init_makes_a_node_that_checks_out_with_the_settings_asked_for() {
    let desk = Desk::new();
    let flags = r#"--listen [::1]:9 --seed localhost --seed 127.0.0.1:8 --tag a.b=c"\d --tag Z=1"#;
    let said = desk.run(&format!("init --dir a --ca ca --name web {flags}"));
    assert_mentions(&said.success(), &["peerlot run --config a/peerlot.toml"]);
    let expected = [
        "web",
        "[::1]:9",
        "localhost:7470, 127.0.0.1:8",
        r#"Z=1 a.b="c\"\\d""#,
        "a/state",
        "a/api.sock",
    ];
    assert_mentions(&desk.check("a").success(), &expected);
    assert!(!desk.path("a/state").exists(), "check starts nothing");
}

#[test]
fn keys_are_private_and_never_overwritten() {
    let desk = Desk::with_node();
    let keys = ["ca/authority.key", "a/node.key"];
    let before = keys.map(|key| desk.read(key));
    for command in [
        "ca init --dir ca",
        "init --dir a --ca ca",
        "keygen --dir a",
        "ca issue --dir ca a --out a/node.key",
        "ca issue --dir ca a --out ca/authority.key",
    ] {
        assert_mentions(&desk.run(command).failure(1), &["overwritten"]);
    }
    assert_eq!(keys.map(|key| desk.read(key)), before);
    for key in keys {
        let mode = desk.path(key).metadata().unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
    }
}

#[test]
fn a_failed_init_leaves_nothing_behind() {
    let desk = Desk::with_node();
    desk.run("init --dir new/b --ca nowhere").failure(1);
    desk.run("init --dir new/b --ca ca --seed a:b").failure(2);
    desk.run("init --dir new/b --ca ca --tag k=\x1b").failure(1);
    assert!(!desk.path("new").exists());

    // This one fails after the key was written.
    desk.write("b/node.cert", "mine");
    desk.run("init --dir b --ca ca").failure(1);
    assert_eq!(desk.list("b"), [desk.path("b/node.cert")]);
    assert_eq!(desk.read("b/node.cert"), "mine");
    assert_eq!(desk.list("ca/issued").len(), 1);
}

#[test]
fn in_two_steps_only_an_id_and_one_file_travel() {
    let desk = Desk::new();
    desk.write(
        "b/peerlot.toml",
        "# As installed.\n[log]\n# level = 'info'\n",
    );
    assert_mentions(&desk.check("b").failure(1), &["peerlot keygen"]);
    let id = desk.run("keygen --dir b --seed localhost:9").success();
    let id = id.trim();
    assert_mentions(&desk.check("b").failure(1), &["peerlot ca issue", id]);

    let unnamed = desk.run(&format!("ca issue --dir ca {id}"));
    assert_mentions(&unnamed.failure(1), &["--name"]);
    let issued = desk.run(&format!("ca issue --dir ca --name web {id}"));
    desk.write("b/node.cert", issued.success());
    assert_mentions(&desk.check("b").success(), &[id, "web", "localhost:9"]);
    assert_mentions(&desk.read("b/peerlot.toml"), &["# As installed."]);
}

#[test]
fn settings_that_are_there_already_are_left_alone() {
    let desk = Desk::new();
    desk.write("b/peerlot.toml", "key = 'secret/k'\n");
    let refused = desk.run("keygen --dir b --seed localhost").failure(1);
    assert_mentions(&refused, &[r#"seeds = ["localhost:7470"]"#]);
    desk.run("keygen --dir b").success();
    assert_eq!(desk.read("b/peerlot.toml"), "key = 'secret/k'\n");
    NodeKey::from_pem(&desk.read("b/secret/k")).unwrap();
}

#[test]
fn a_renewal_keeps_the_name_and_the_latest_fixed_tags() {
    let desk = Desk::with_node();
    for arguments in [
        "a --tag capacity=9 --out old.cert",
        "a --tag capacity=1",
        "old.cert --valid-for 1h --out a/node.cert",
    ] {
        desk.run(&format!("ca issue --dir ca {arguments}"))
            .success();
    }
    let renewed = desk.certificate("a/node.cert");
    assert_eq!((renewed.name(), &*renewed.tags()["capacity"]), ("a", "1"));
    assert_eq!(renewed.not_after() - renewed.not_before(), 3600);
}

#[test]
fn check_warns_in_the_last_third_of_a_short_certificate() {
    let desk = Desk::with_node();
    let authority = AuthorityKey::from_pem(&desk.read("ca/authority.key")).unwrap();
    let first = desk.certificate("a/node.cert");
    for (age, warns) in [(0, false), (3 * 3600, true)] {
        let enrolment = Enrolment {
            node: first.node(),
            name: "a".into(),
            not_before: first.not_before() - age,
            not_after: first.not_before() + 3600,
            tags: first.tags().clone(),
        };
        desk.write("a/node.cert", authority.issue(&enrolment).unwrap().to_pem());
        assert_eq!(desk.check("a").stderr.contains("expires soon"), warns);
    }
}

#[test]
fn a_node_moves_to_a_new_authority_but_its_fixed_tags_need_vouching_for() {
    let desk = Desk::with_node();
    desk.run("ca issue --dir ca a --tag capacity=9 --out a/node.cert")
        .success();
    desk.run("ca init --dir new --valid-for 1day").success();
    let issue = "ca issue --dir new a/node.cert --out a/node.cert";
    assert_mentions(&desk.run(issue).failure(1), &["capacity=9", "--tag"]);

    let issued = desk.run(&format!("{issue} --no-tags"));
    assert_mentions(&issued.stderr, &["the authority expires at"]);
    let new = desk.read("new/authority.cert");
    let last = Authority::from_pem(&new).unwrap()[0].not_after();
    assert_eq!(desk.certificate("a/node.cert").not_after(), last);

    assert_mentions(&desk.check("a").failure(1), &["yet to be added"]);
    desk.write("a/authority.cert", desk.read("a/authority.cert") + &new);
    assert_eq!(desk.check("a").success().matches("authority").count(), 2);
}

#[test]
fn a_node_is_revoked_by_name_id_or_certificate_and_gets_no_new_certificate() {
    let desk = Desk::with_node();
    let id = desk.certificate("a/node.cert").node();
    for node in ["a", &id.to_string(), &id.short(), "a/node.cert"] {
        desk.run(&format!("ca revoke --dir ca {node}")).success();
    }
    let verifier = Verifier::new(Authority::from_pem(&desk.read("a/authority.cert")).unwrap());
    let file = desk.read(&format!("ca/revoked/{id}.revocation"));
    assert_eq!(Revocation::from_pem(&file, &verifier).unwrap().node(), id);
    assert_mentions(&desk.run("ca issue --dir ca a").failure(1), &["revoked"]);
}

#[test]
fn an_unknown_or_shared_name_revokes_nobody() {
    let desk = Desk::with_node();
    desk.run("init --dir twin --ca ca --name a").success();
    assert_mentions(&desk.run("ca revoke --dir ca a").failure(1), &["several"]);
    assert_mentions(&desk.run("ca revoke --dir ca b").failure(1), &["\"b\""]);
    assert!(!desk.path("ca/revoked").exists());
}

#[test]
fn a_swapped_file_is_named_for_what_it_is() {
    let desk = Desk::with_node();
    desk.run("init --dir b --ca ca --name b").success();
    desk.run("ca init --dir other").success();
    for (target, source, expected) in [
        ("a/node.key", "ca/authority.key", "authority's private key"),
        ("a/node.key", "a/node.cert", "a node's certificate"),
        ("a/node.key", "b/node.key", "issued for another key"),
        ("a/node.cert", "a/node.key", "a node's private key"),
        ("a/node.cert", "b/node.cert", "that of b"),
        ("a/authority.cert", "ca/authority.key", "private key"),
        (
            "a/authority.cert",
            "other/authority.cert",
            "another cluster",
        ),
        ("a/peerlot.toml", "a/node.key", "holds a key"),
    ] {
        let original = desk.read(target);
        desk.write(target, desk.read(source));
        assert_mentions(&desk.check("a").failure(1), &[target, expected]);
        desk.write(target, original);
    }
}

#[test]
fn a_certificate_outside_its_validity_is_reported_with_both_times() {
    let desk = Desk::with_node();
    let authority = AuthorityKey::from_pem(&desk.read("ca/authority.key")).unwrap();
    let current = desk.certificate("a/node.cert");
    for (not_before, expected) in [(0, "expired"), (current.not_after(), "not yet valid")] {
        let enrolment = peerlot_identity::Enrolment {
            node: current.node(),
            name: "a".into(),
            not_before,
            not_after: not_before + 1,
            tags: Default::default(),
        };
        desk.write("a/node.cert", authority.issue(&enrolment).unwrap().to_pem());
        assert_mentions(&desk.check("a").failure(1), &[expected, "clock says"]);
    }
}

#[test]
fn the_first_releases_files_still_open() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1");
    let read = |name: &str| fs::read_to_string(fixtures.join(name)).unwrap();
    let desk = Desk::new();
    for name in ["node.key", "node.cert", "authority.key", "authority.cert"] {
        desk.write(&format!("old/{name}"), read(name));
    }
    desk.write("old/peerlot.toml", "");
    assert_mentions(&desk.check("old").success(), &["fixture", "capacity=4"]);
    desk.run("ca issue --dir old old/node.cert").success();

    let mut verifier = Verifier::new(Authority::from_pem(&read("authority.cert")).unwrap());
    let revocation = Revocation::from_pem(&read("other.revocation"), &verifier).unwrap();
    assert_eq!(revocation.node(), NodeKey::from_seed([4; 32]).id());
    let record = verifier.record(&fs::read(fixtures.join("record")).unwrap());
    let record = record.unwrap();
    assert_eq!((record.sequence(), record.addresses().len()), (42, 2));
}

#[tokio::test]
async fn a_revocation_carried_from_an_offline_authority_removes_the_node_everywhere() {
    let cluster = Cluster::new();
    let nodes = cluster.start_many(3).await;
    converged(&nodes).await;

    let mut sign = peerlot();
    sign.args(["ca", "revoke", &nodes[2].name, "--dir"]);
    run(sign.arg(cluster.authority())).success();
    let mut revoked = cluster.authority().join("revoked").read_dir().unwrap();
    let file = revoked.next().unwrap().unwrap().path();
    let hand_over = ["ca", "revoke", file.to_str().unwrap()];
    nodes[0].cli(&hand_over).success();
    converged(&nodes[..2]).await;

    let elsewhere = Cluster::new().start(&[]).await;
    assert_mentions(&elsewhere.cli(&hand_over).failure(1), &["authority"]);
}
