//! The issuer on a real folder, with a clock that the tests set.

use std::fs;
use std::path::PathBuf;

use peerlot_identity::{AuthorityKey, NodeKey, Verifier};
use peerlot_proto::v1::{
    CreateTokenRequest, RevokeTokenRequest, RotateAuthorityRequest, RotationStep,
};
use proptest::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::clock::unix_now;
use crate::enrol::files::Draft;
use crate::enrol::token::{Fingerprint, Token};

const LIFE: u64 = 900;
const GRACE: u64 = 300;

struct Bench {
    dir: TempDir,
    issuer: Option<Issuer>,
    host: Host,
    now: u64,
}

fn id(number: u8) -> NodeId {
    NodeKey::from_seed([number; 32]).id()
}

impl Bench {
    fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let mut draft = Draft::default();
        AuthorityFolder::create(&mut draft, dir.path(), 1 << 30).unwrap();
        draft.keep();
        Self::on(dir, unix_now())
    }

    fn on(dir: TempDir, now: u64) -> Self {
        let host = Host {
            id: id(0),
            settings: IssuerSettings {
                certificate_life: LIFE,
                grace: GRACE,
            },
            addresses: vec!["127.0.0.1:7470".into()],
            trusted: AuthorityFolder::open(dir.path()).unwrap().trusted,
            revoked: BTreeSet::new(),
            peers: Arc::new(Vec::new),
        };
        let mut bench = Self {
            dir,
            issuer: None,
            host,
            now,
        };
        bench.restart();
        bench
    }

    /// The issuer does nothing when dropped, so this is also a crash.
    fn restart(&mut self) {
        self.issuer = None;
        self.issuer = Some(Issuer::open(self.dir.path(), Arc::new(self.host.clone())).unwrap());
    }

    fn issuer(&mut self) -> &mut Issuer {
        self.issuer.as_mut().unwrap()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn pass(&mut self, seconds: u64) {
        self.now += seconds;
        let now = self.now;
        self.issuer().tick(now);
    }

    fn token(&mut self, request: CreateTokenRequest) -> Token {
        let now = self.now;
        self.issuer()
            .create_token(request, now)
            .unwrap()
            .token
            .parse()
            .unwrap()
    }

    fn token_for(&mut self, uses: u32, max_valid: u32) -> Token {
        self.token(CreateTokenRequest {
            uses,
            max_valid,
            ..Default::default()
        })
    }

    fn enrol_as(
        &mut self,
        token: &Token,
        node: u8,
        name: &str,
        name_is_default: bool,
    ) -> Result<Grant, Refusal> {
        let (secret, name, now) = (token.secret.0.to_vec(), name.into(), self.now);
        let request = Request {
            secret,
            name,
            name_is_default,
            ..Request::default()
        };
        self.issuer().answer(id(node), &request, now)
    }

    fn enrol(&mut self, token: &Token, node: u8) -> Result<Grant, Refusal> {
        self.enrol_as(token, node, &format!("n{node}"), false)
    }

    fn renew(&mut self, held: &Grant) -> Result<Grant, Refusal> {
        let request = Request {
            certificate: held.certificate.bytes().to_vec(),
            trusted: held
                .authorities
                .iter()
                .map(|it| it.id().as_bytes().to_vec())
                .collect(),
            ..Request::default()
        };
        let now = self.now;
        self.issuer().answer(held.certificate.node(), &request, now)
    }

    fn rotate(&mut self, start: bool, force: bool) -> (RotationStep, usize) {
        let (request, now) = (
            RotateAuthorityRequest {
                start,
                force,
                ..Default::default()
            },
            self.now,
        );
        let rotation = self.issuer().rotate(&request, now).unwrap();
        (rotation.step(), rotation.waiting_for.len())
    }

    /// A certificate that the issuer has not seen.
    fn signed_elsewhere(&self, key: &AuthorityKey, node: u8) -> Grant {
        let enrolment = Enrolment {
            node: id(node),
            name: "offline".into(),
            not_before: self.now,
            not_after: self.now + LIFE,
            tags: Tags::from([("capacity".into(), "9".into())]),
        };
        Grant {
            certificate: key.issue(&enrolment).unwrap(),
            authorities: Vec::new(),
            ask_again_in: 0,
        }
    }
}

#[test]
fn by_default_a_token_works_once_for_an_hour() {
    let mut bench = Bench::new();
    let (first, second) = (bench.token_for(0, 0), bench.token_for(0, 0));
    bench.pass(3600);
    bench.enrol(&first, 1).unwrap();
    assert_eq!(bench.enrol(&first, 2), Err(Refusal::TokenUsedUp));
    bench.pass(1);
    assert_eq!(bench.enrol(&second, 2), Err(Refusal::TokenExpired));
    let mut guess = second;
    guess.secret.0[0] ^= 1;
    assert_eq!(bench.enrol(&guess, 2), Err(Refusal::UnknownToken));
}

#[test]
fn a_retry_after_a_lost_answer_and_a_crash_costs_no_second_use() {
    let mut bench = Bench::new();
    let token = bench.token_for(2, 0);
    let lost = bench.enrol(&token, 1).unwrap();
    bench.restart();
    assert_eq!(bench.enrol(&token, 1), Ok(lost));
    bench.enrol(&token, 2).unwrap();
    assert_eq!(bench.enrol(&token, 3), Err(Refusal::TokenUsedUp));
}

#[test]
fn what_cannot_be_recorded_is_not_granted_and_costs_neither_a_use_nor_the_name() {
    for folder in ["tokens", "issued"] {
        let mut bench = Bench::new();
        let token = bench.token_for(2, 0);
        bench.enrol(&token, 1).unwrap();
        // Root can write anywhere, but not inside a file.
        fs::rename(bench.path(folder), bench.path("aside")).unwrap();
        fs::write(bench.path(folder), "").unwrap();
        assert_eq!(
            bench.enrol_as(&token, 2, "web", false),
            Err(Refusal::CannotRecord)
        );
        assert!(
            bench
                .issuer()
                .report
                .error
                .as_ref()
                .unwrap()
                .contains(folder)
        );

        fs::remove_file(bench.path(folder)).unwrap();
        fs::rename(bench.path("aside"), bench.path(folder)).unwrap();
        bench.pass(1);
        assert_eq!(bench.issuer().report.error, None);
        bench.enrol_as(&token, 3, "web", false).unwrap();
        assert_eq!(bench.enrol(&token, 4), Err(Refusal::TokenUsedUp));
    }
}

#[test]
fn a_token_takes_over_no_name_and_no_fixed_tags() {
    let mut bench = Bench::new();
    let tags = Tags::from([("role".into(), "db".into())]);
    let (fixing, plain) = (
        bench.token(CreateTokenRequest {
            tags: tags.clone(),
            ..Default::default()
        }),
        bench.token_for(9, 0),
    );
    assert_eq!(
        *bench
            .enrol_as(&fixing, 1, "db", false)
            .unwrap()
            .certificate
            .tags(),
        tags
    );
    let stranger = bench
        .signed_elsewhere(&AuthorityKey::from_seed([9; 32]), 9)
        .certificate;
    bench.host.peers = Arc::new(move || vec![stranger.clone()]);
    bench.restart();

    bench.pass(LIFE - 1);
    for name in ["db", "DB", "offline"] {
        assert_eq!(
            bench.enrol_as(&plain, 2, name, false),
            Err(Refusal::NameTaken)
        );
    }
    bench.pass(GRACE);
    let other = bench.enrol_as(&plain, 2, "db", true).unwrap().certificate;
    assert_eq!(
        (other.name(), other.tags().len()),
        (&*format!("db-{}", id(2).short()), 0)
    );
    bench.pass(1);
    assert!(
        bench
            .enrol_as(&plain, 3, "db", false)
            .unwrap()
            .certificate
            .tags()
            .is_empty()
    );
}

#[test]
fn a_replacement_gets_the_name_and_fixed_tags_of_a_node_that_is_revoked() {
    let mut bench = Bench::new();
    let tags = Tags::from([("role".into(), "db".into())]);
    let token = bench.token(CreateTokenRequest {
        tags: tags.clone(),
        uses: 2,
        ..Default::default()
    });
    let old = bench.enrol_as(&token, 1, "db", false).unwrap();
    let replace = CreateTokenRequest {
        replace: "db".into(),
        ..Default::default()
    };
    let (mislaid, replacing) = (bench.token(replace.clone()), bench.token(replace));

    assert_eq!(bench.issuer().to_spread[0].node(), id(1));
    assert_eq!(bench.renew(&old), Err(Refusal::KeyRevoked));
    assert_eq!(
        bench.enrol_as(&token, 2, "db", false),
        Err(Refusal::NameTaken)
    );
    assert_eq!(bench.enrol(&mislaid, 2), Err(Refusal::TokenRevoked));
    assert_eq!(bench.enrol(&replacing, 2), Err(Refusal::NameFixed));
    let new = bench
        .enrol_as(&replacing, 2, "host", true)
        .unwrap()
        .certificate;
    assert_eq!((new.name(), new.tags()), ("db", &tags));
}

#[test]
fn a_node_renews_from_a_third_of_its_life_until_the_grace_is_over() {
    let mut bench = Bench::new();
    let token = bench.token_for(1, 0);
    let first = bench.enrol(&token, 1).unwrap();
    assert_eq!(first.ask_again_in, LIFE / 3);
    bench.pass(LIFE / 3 - 1);
    assert_eq!(bench.renew(&first).unwrap().certificate, first.certificate);
    bench.pass(1);
    let second = bench.renew(&first).unwrap();
    assert_eq!(second.certificate.not_after(), bench.now + LIFE);

    bench.pass(LIFE + GRACE - 1);
    let third = bench.renew(&second).unwrap();
    bench.pass(LIFE + GRACE);
    assert_eq!(bench.renew(&third), Err(Refusal::GraceOver));

    // Time alone forgets nobody, as the clock may be wrong.
    assert!(bench.issuer().register.certificate(id(1)).is_some());
    let other = bench.token_for(1, 0);
    bench.enrol(&other, 2).unwrap();
    bench.pass(FULL_LOOK_PERIOD);
    assert!(!bench.issuer().ca.issued_file(id(1)).exists());
    assert_eq!(bench.renew(&third), Err(Refusal::GraceOver));
    assert_eq!(bench.enrol(&token, 1), Err(Refusal::TokenUsedUp));
}

#[test]
fn a_node_that_returns_to_a_full_token_waits_for_a_place() {
    let mut bench = Bench::new();
    let token = bench.token_for(0, 1);
    let first = bench.enrol(&token, 1).unwrap();
    assert_eq!(bench.enrol(&token, 2), Err(Refusal::TokenFull));
    bench.pass(LIFE);
    bench.enrol(&token, 2).unwrap();
    assert_eq!(bench.renew(&first), Err(Refusal::TokenFull));
    assert_eq!(bench.enrol(&token, 1), Err(Refusal::TokenFull));
    let now = bench.now;
    bench.issuer().revoke_node("n2", now).unwrap();
    bench.renew(&first).unwrap();
}

#[test]
fn a_longer_grace_brings_no_forgotten_node_back_past_its_tokens_bound() {
    let mut bench = Bench::new();
    let token = bench.token_for(0, 1);
    let forgotten = bench.enrol(&token, 1).unwrap();
    let key = bench.issuer().ca.key.clone();
    let offline = bench.signed_elsewhere(&key, 9);
    bench.renew(&offline).unwrap();
    bench.pass(LIFE + GRACE);
    bench.enrol(&token, 2).unwrap();
    bench.pass(FULL_LOOK_PERIOD);
    assert!(!bench.issuer().ca.issued_file(id(1)).exists());

    bench.host.settings.grace = 10 * GRACE;
    bench.restart();
    assert_eq!(bench.renew(&forgotten), Err(Refusal::GraceOver));
    bench.renew(&offline).unwrap();
}

#[test]
fn a_node_keeps_its_name_and_token_while_an_earlier_longer_certificate_lasts() {
    let mut bench = Bench::new();
    let (token, other) = (bench.token_for(1, 0), bench.token_for(9, 0));
    let long = bench.enrol(&token, 1).unwrap();
    bench.host.settings.certificate_life = 30;
    bench.restart();
    bench.pass(10);
    assert_eq!(
        bench.renew(&long).unwrap().certificate.not_after(),
        bench.now + 30
    );
    bench.restart();
    bench.pass(30 + GRACE);
    bench.enrol(&other, 2).unwrap();
    bench.pass(FULL_LOOK_PERIOD);
    assert!(bench.now < long.certificate.not_after());

    assert_eq!(
        bench.enrol_as(&other, 3, "n1", false),
        Err(Refusal::NameTaken)
    );
    let (request, now) = (
        RevokeTokenRequest {
            token: token.reveal(),
            nodes: true,
        },
        bench.now,
    );
    bench.issuer().revoke_token(&request, now).unwrap();
    assert_eq!(bench.renew(&long), Err(Refusal::KeyRevoked));

    bench.pass(LIFE + GRACE);
    bench.enrol(&other, 4).unwrap();
    bench.pass(FULL_LOOK_PERIOD);
    assert!(!bench.issuer().ca.issued_file(id(1)).exists());
}

#[test]
fn a_returning_key_loses_no_use_to_a_crash_between_paying_and_signing() {
    // With a certificate that is still valid, and with one past the grace.
    for away in [1, LIFE + GRACE] {
        let mut bench = Bench::new();
        let key = bench.issuer().ca.key.clone();
        let old = bench.signed_elsewhere(&key, 1);
        bench.renew(&old).unwrap();
        bench.pass(away);
        let (token, other) = (bench.token_for(1, 1), bench.token_for(1, 0));
        bench.enrol(&other, 2).unwrap();
        bench.enrol(&token, 1).unwrap();
        // The disk as it was before the second write.
        bench.issuer().ca.record(&old.certificate).unwrap();
        bench.restart();
        bench.pass(1);

        let new = bench.enrol(&token, 1).unwrap().certificate;
        assert_eq!((new.name(), new.tags().len()), ("n1", 0));
        assert_eq!(
            bench
                .enrol_as(&token, 1, "other", false)
                .unwrap()
                .certificate,
            new
        );
        assert_eq!(bench.issuer().ledger.find(&token.secret).unwrap().used, 1);
        assert_eq!(bench.enrol(&token, 3), Err(Refusal::TokenUsedUp));
    }
}

#[test]
fn another_nodes_id_is_no_name() {
    let mut bench = Bench::new();
    let token = bench.token_for(2, 0);
    bench.enrol(&token, 1).unwrap();
    for name in [id(1).to_string(), id(1).short().to_uppercase()] {
        assert_eq!(
            bench.enrol_as(&token, 2, &name, false),
            Err(Refusal::NameTaken)
        );
    }
    // As a container's host name is.
    bench.enrol_as(&token, 2, "0123456789ab", false).unwrap();
}

#[test]
fn revoking_a_token_leaves_its_nodes_unless_asked() {
    let mut bench = Bench::new();
    let token = bench.token_for(2, 0);
    let (held, now) = (bench.enrol(&token, 1).unwrap(), bench.now);
    for nodes in [false, true] {
        let request = RevokeTokenRequest {
            token: token.reveal(),
            nodes,
        };
        bench.issuer().revoke_token(&request, now).unwrap();
        bench.restart();
        assert_eq!(bench.enrol(&token, 2), Err(Refusal::TokenRevoked));
        assert_eq!(
            bench.renew(&held).err(),
            nodes.then_some(Refusal::KeyRevoked)
        );
    }
}

#[test]
fn a_certificate_signed_offline_renews_only_if_it_is_the_folders_and_the_senders() {
    let mut bench = Bench::new();
    let (ours, theirs) = (
        bench.issuer().ca.key.clone(),
        AuthorityKey::from_seed([9; 32]),
    );
    bench.host.trusted.push(theirs.authority(u64::MAX));
    bench.restart();
    let (own, foreign) = (
        bench.signed_elsewhere(&ours, 1),
        bench.signed_elsewhere(&theirs, 2),
    );
    bench.pass(LIFE / 3);

    let renewed = bench.renew(&own).unwrap();
    assert_eq!(renewed.certificate.tags(), own.certificate.tags());
    assert_eq!(
        (renewed.certificate.not_before(), renewed.authorities.len()),
        (bench.now, 2)
    );
    assert_eq!(bench.renew(&foreign), Err(Refusal::UnknownCertificate));
    let (certificate, now) = (own.certificate.bytes().to_vec(), bench.now);
    let copied = bench.issuer().answer(
        id(3),
        &Request {
            certificate,
            ..Request::default()
        },
        now,
    );
    assert_eq!(copied, Err(Refusal::UnknownCertificate));
}

#[test]
fn a_revocation_heard_by_gossip_outlasts_gossips_memory_of_it() {
    let mut bench = Bench::new();
    let token = bench.token_for(1, 0);
    let held = bench.enrol(&token, 1).unwrap();
    bench.host.revoked.insert(id(1));
    bench.restart();
    assert_eq!(bench.renew(&held), Err(Refusal::KeyRevoked));
    bench.pass(1);
    bench.host.revoked.clear();
    bench.restart();
    assert_eq!(bench.renew(&held), Err(Refusal::KeyRevoked));
}

#[test]
fn a_rotation_takes_each_step_only_when_every_node_is_ready_and_survives_restarts() {
    let mut bench = Bench::new();
    let token = bench.token_for(2, 0);
    let mut held = [1, 2].map(|node| bench.enrol(&token, node).unwrap());
    let old = held[0].certificate.authority();
    assert_eq!(bench.rotate(true, false), (RotationStep::Announcing, 2));

    for step in [RotationStep::Announcing, RotationStep::Reissuing] {
        bench.restart();
        for index in 0..2 {
            bench.pass(1);
            assert_eq!(bench.rotate(false, false), (step, 2 - index));
            for _take_then_confirm in 0..2 {
                held[index] = bench.renew(&held[index]).unwrap();
            }
            // Each trusts the other throughout.
            for (a, b) in [(0, 1), (1, 0)] {
                Verifier::new(held[a].authorities.clone())
                    .certificate(held[b].certificate.bytes())
                    .unwrap();
            }
        }
        bench.pass(1);
    }
    assert_eq!(bench.rotate(false, false), (RotationStep::Reissuing, 0));
    bench.pass(LIFE / 3);
    bench.pass(1);
    assert_eq!(bench.rotate(false, false), (RotationStep::None, 0));
    let last = bench.renew(&held[0]).unwrap();
    assert!(last.authorities.len() == 1 && last.authorities[0].id() != old);
    assert_eq!(
        AuthorityFolder::open(bench.dir.path()).unwrap().trusted,
        last.authorities
    );
}

#[test]
fn after_a_rotation_a_straggler_returns_but_a_thief_of_the_old_key_gets_nothing() {
    let mut bench = Bench::new();
    let token = bench.token_for(2, 0);
    let (straggler, stolen) = (
        bench.enrol(&token, 1).unwrap(),
        bench.issuer().ca.key.clone(),
    );
    for force in [false, true, true] {
        bench.rotate(true, force);
        bench.pass(1);
        let (minted, upgraded) = (
            bench.signed_elsewhere(&stolen, 7),
            bench.signed_elsewhere(&stolen, 1),
        );
        assert_eq!(bench.renew(&minted), Err(Refusal::UnknownCertificate));
        assert!(
            bench
                .renew(&upgraded)
                .unwrap()
                .certificate
                .tags()
                .is_empty()
        );
    }
    assert_ne!(
        bench.renew(&straggler).unwrap().certificate.authority(),
        stolen.id()
    );
    let mut keys = bench.issuer().keyring.all();
    assert!(keys.any(|it| Fingerprint::of(&it.authority) == token.fingerprint));
}

#[test]
fn a_folder_has_one_issuer_and_keeps_no_secret_of_a_token() {
    let mut bench = Bench::new();
    assert!(Issuer::open(bench.dir.path(), Arc::new(bench.host.clone())).is_err());
    let token = bench.token_for(1, 0);
    let stored =
        fs::read_to_string(bench.path(&format!("tokens/{}.json", &token.secret.hash()[..8])))
            .unwrap();
    let secret = data_encoding::HEXLOWER.encode(&token.secret.0);
    assert!(!stored.contains(&secret) && !stored.contains(&token.reveal()));
}

#[test]
fn the_first_issuers_folder_and_token_still_work() {
    let (fixture, dir) = (
        Path::new("tests/fixtures/issuer-v1"),
        tempfile::tempdir().unwrap(),
    );
    for folder in ["", "issued", "revoked", "tokens"] {
        fs::create_dir_all(dir.path().join(folder)).unwrap();
        for entry in fixture.join(folder).read_dir().unwrap().map(Result::unwrap) {
            if entry.path().is_file() {
                fs::copy(
                    entry.path(),
                    dir.path().join(folder).join(entry.file_name()),
                )
                .unwrap();
            }
        }
    }
    let token: Token = fs::read_to_string(fixture.join("token"))
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(
        token.issuers,
        ["127.0.0.1:17479", "[::1]:17479", "localhost:17479"]
    );
    let created = Ledger::open(dir.path())
        .unwrap()
        .find(&token.secret)
        .unwrap()
        .created;
    let mut bench = Bench::on(dir, created + 600);

    assert_eq!(bench.rotate(false, false).0, RotationStep::Announcing);
    assert_eq!(
        Fingerprint::of(&bench.issuer().keyring.retired[0].authority),
        token.fingerprint
    );
    assert_eq!(
        bench.enrol(&token, 1).unwrap().certificate.tags()["zone"],
        "a"
    );
    assert_eq!(bench.enrol(&token, 2), Err(Refusal::TokenFull));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    /// It counts what was handed out, not what the issuer remembers.
    #[test]
    fn no_order_of_events_breaks_a_lasting_tokens_bound(
        events in prop::collection::vec((0..6u8, 1..6u8, 0..LIFE), 1..30)
    ) {
        let mut bench = Bench::new();
        let (token, other) = (bench.token_for(0, 2), bench.token(CreateTokenRequest { max_valid: 9, certificate_life_seconds: 9, ..Default::default() }));
        let mut granted: Vec<Grant> = Vec::new();
        for (kind, node, seconds) in events {
            let held = granted.iter().find(|it| it.certificate.node() == id(node)).cloned();
            match (kind, held) {
                (0, _) => bench.pass(seconds),
                (1, _) => {
                    bench.host.settings.certificate_life = seconds + 2;
                    bench.restart();
                }
                (2, Some(_)) => drop(bench.enrol(&other, node)),
                (3, Some(held)) => granted.extend(bench.renew(&held).ok().filter(|_| {
                    bench.issuer().ledger.find(&token.secret).unwrap().node_ids().any(|it| it == id(node))
                })),
                _ => granted.extend(bench.enrol(&token, node)),
            }
            let valid = granted.iter().map(|it| &it.certificate).filter(|it| bench.now < it.not_after());
            prop_assert!(BTreeSet::from_iter(valid.map(Certificate::node)).len() <= 2);
        }
    }
}
