//! The registry before a real gossip core, on a clock that the test moves.

use std::time::Duration;

use peerlot_gossip::limits::RECORD_CHANGES;
use peerlot_gossip::{Config, Node, Now, Profile};
use peerlot_identity::{AuthorityKey, Enrolment, NodeKey, SERVICES_TAG, Tags};
use peerlot_proto::v1::RegisterResponse;
use peerlot_rate::{Rate, TokenBucket};
use tokio::sync::watch;

use super::*;

const ROUND: Duration = Duration::from_secs(1);
const STEP: Duration = Duration::from_millis(50);
const PEERS_RATE: Rate = Rate::new(ROUND.saturating_mul(RECORD_CHANGES.0), RECORD_CHANGES.1);
const ALICE: Owner = Owner::Member(1000);
const BOB: Owner = Owner::Member(1001);
const ROOT: Owner = Owner::Admin(0);

struct Host {
    registry: Registry,
    node: Node,
    now: Now,
    /// What a peer would still pass on.
    allowance: TokenBucket,
    records: usize,
}

struct Held(LeaseId, watch::Receiver<RegisterResponse>);

impl Held {
    fn reason(&self) -> String {
        self.1.borrow().reason.clone()
    }
}

impl Host {
    fn new(fixed: Tags) -> Self {
        let key = NodeKey::from_seed([1; 32]);
        let certificate = AuthorityKey::from_seed([2; 32]).issue(&Enrolment {
            node: key.id(),
            name: "a".into(),
            not_before: 0,
            not_after: 100_000,
            tags: fixed,
        });
        let profile = Profile {
            certificate: certificate.unwrap(),
            addresses: vec![([127, 0, 0, 1], 1).into()],
            tags: Tags::new(),
        };
        let (elapsed, unix) = (Duration::ZERO, 1);
        let now = Now { elapsed, unix };
        let node = Node::new(
            now,
            Config::default(),
            key,
            profile,
            <_>::default(),
            [3; 32],
        );
        Self {
            registry: Registry::new(ROUND),
            node: node.unwrap(),
            now,
            allowance: TokenBucket::default(),
            records: 0,
        }
    }

    fn register(&mut self, owner: Owner, name: &str, port: u16) -> Result<Held, Refusal> {
        if owner != Owner::Settings {
            self.registry.admits(owner, name, self.node.profile())?;
        }
        let (state, receiver) = watch::channel(RegisterResponse::default());
        let service = Service { port, check: None };
        let id = self.registry.add(owner, name.into(), &service, state);
        Ok(Held(id, receiver))
    }

    fn end(&mut self, lease: Held) {
        drop(lease);
        self.registry.invalidate();
    }

    fn pass(&mut self, seconds: f64) {
        let end = self.now.elapsed + Duration::from_secs_f64(seconds);
        while self.now.elapsed < end {
            self.now.elapsed += STEP;
            let (now, before) = (self.now.elapsed, self.node.record().sequence());
            if self.registry.is_due(now, self.node.record()) {
                if let Some(services) = self.registry.announce(now, self.node.record()) {
                    self.node.set_services(self.now, services);
                }
                self.registry.report(now, self.node.record());
            }
            if self.node.record().sequence() != before {
                self.records += 1;
                let is_passed_on = self.allowance.spend(PEERS_RATE, now, 1);
                assert!(is_passed_on, "the allowance ran out at {now:?}");
            }
        }
    }

    fn set_tags(&mut self, tags: Tags) {
        let mut profile = self.node.profile().clone();
        profile.tags = tags;
        self.node.set_profile(self.now, profile).unwrap();
    }

    fn port(&self, name: &str) -> Option<u16> {
        self.node.record().services().get(name).copied()
    }
}

#[test]
fn a_name_belongs_to_its_user_until_the_lease_ends_but_the_settings_overrule() {
    let mut host = Host::new(Tags::new());
    let web = host.register(ALICE, "web", 80).unwrap();
    for other in [BOB, ROOT] {
        let refusal = host.register(other, "web", 81).err();
        assert!(matches!(refusal, Some(Refusal::Taken(_))));
    }
    host.end(web);
    let web = host.register(BOB, "web", 81).unwrap();
    host.pass(1.0);
    assert_eq!(host.port("web"), Some(81));

    let configured = host.register(Owner::Settings, "web", 82).unwrap();
    host.pass(1.0);
    assert_eq!(host.port("web"), Some(82));
    assert!(web.reason().contains("settings"));
    assert!(host.register(BOB, "web", 83).is_err());
    host.end(configured);
    host.pass(1.0);
    assert_eq!(host.port("web"), Some(81));
}

#[test]
fn a_users_newest_working_registration_is_offered_and_the_same_port_costs_no_record() {
    let mut host = Host::new(Tags::new());
    let first = host.register(ALICE, "web", 80).unwrap();
    host.pass(1.0);
    let again = host.register(ALICE, "web", 80).unwrap();
    host.end(first);
    host.pass(1.0);
    assert_eq!((host.records, again.reason()), (1, String::new()));

    let newer = host.register(ALICE, "web", 81).unwrap();
    host.pass(1.0);
    assert_eq!(host.port("web"), Some(81));
    assert!(again.reason().contains("newer registration"));
    host.registry.checked(newer.0, Err("down".into()));
    host.pass(0.05);
    assert_eq!(host.port("web"), Some(80));
    assert_eq!(newer.reason(), "its check fails: down");
}

#[test]
fn one_user_cannot_take_every_place() {
    let mut host = Host::new(Tags::new());
    let mut fill = |owner, name: fn(usize) -> String| {
        Vec::from_iter((0..100).filter_map(|n| host.register(owner, &name(n), 80).ok()))
    };
    let held = [
        fill(ALICE, |n| format!("a{n}")),
        fill(BOB, |_| "same".into()),
        fill(ROOT, |n| format!("r{n}")),
    ];
    assert_eq!(held.each_ref().map(Vec::len), [8, 8, 23]);
    host.pass(1.0);
    assert_eq!((host.node.record().services().len(), host.records), (32, 1));
}

#[test]
fn tags_take_the_room_of_the_newest_services_and_the_certificate_rules_others_out() {
    let mut host = Host::new(Tags::from([(SERVICES_TAG.into(), "a,b,c".into())]));
    let refusal = host.register(ROOT, "d", 1).err();
    assert!(matches!(refusal, Some(Refusal::RuledOut(_))));
    let held = ["b", "a"].map(|name| host.register(ROOT, name, 1).unwrap());
    host.pass(1.0);

    host.set_tags((0..4).map(|n| (n.to_string(), "v".repeat(252))).collect());
    host.pass(1.0);
    assert_eq!((host.port("b"), host.port("a")), (Some(1), None));
    assert!(held[1].reason().contains("no room"));
    let refusal = host.register(ROOT, "c", 1).err();
    assert!(matches!(refusal, Some(Refusal::NoRoom(why)) if why.contains("1024")));
}

#[test]
fn a_flapping_check_is_withdrawn_promptly_and_offered_seldom() {
    let mut host = Host::new(Tags::new());
    let web = host.register(ALICE, "web", 80).unwrap();
    for _ in 0..300 {
        host.registry.checked(web.0, Ok(()));
        host.pass(1.0);
        host.registry.checked(web.0, Err("down".into()));
        host.pass(0.5);
        assert_eq!(host.port("web"), None);
        host.pass(0.5);
    }
    assert!(host.records < 2 * (600 / 16 + 6), "{}", host.records);

    let _db = host.register(BOB, "db", 81).unwrap();
    host.pass(0.5);
    assert_eq!(host.port("db"), Some(81));
    host.registry.checked(web.0, Ok(()));
    host.pass(16.0);
    assert_eq!(host.port("web"), Some(80));
}

#[test]
fn a_client_that_registers_new_names_in_a_loop_leaves_the_reserve_alone() {
    let mut host = Host::new(Tags::new());
    for n in 0..2000 {
        let lease = host.register(ALICE, &format!("s{n}"), 80).unwrap();
        host.pass(0.15);
        host.end(lease);
        assert!(host.allowance.has(PEERS_RATE, host.now.elapsed, 7));
    }
    assert!(host.records > 50);
}

#[test]
fn services_that_die_one_after_another_each_go_within_half_a_second() {
    let mut host = Host::new(Tags::new());
    let mut held = Vec::new();
    for n in 0..8 {
        held.push(host.register(ALICE, &format!("s{n}"), 80).unwrap());
        host.pass(0.2);
    }
    host.pass(4.0);
    while let Some(lease) = held.pop() {
        assert_eq!(lease.reason(), "");
        host.end(lease);
        host.pass(0.5);
        assert_eq!(host.node.record().services().len(), held.len());
    }
}

#[test]
fn tags_that_change_without_pause_do_not_keep_a_service_from_being_offered() {
    let mut host = Host::new(Tags::new());
    let mut web = None;
    for second in 0..42 {
        host.set_tags(Tags::from([("load".into(), second.to_string())]));
        host.pass(1.0);
        if second == 20 {
            web = host.register(ALICE, "web", 80).ok();
        }
    }
    assert!(web.unwrap().1.borrow().offered);
}
