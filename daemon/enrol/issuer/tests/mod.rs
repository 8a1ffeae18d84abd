//! The issuer on a real folder, with a clock that the tests set.

mod renewal;
mod rotation;
mod tokens;

use std::fs;
use std::path::PathBuf;

use peerlot_identity::{AuthorityKey, NodeKey, Verifier};
use peerlot_proto::v1::{
    CreateTokenRequest, RevokeTokenRequest, RotateAuthorityRequest, RotationStep,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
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
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::with_cases(24)
    })]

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
