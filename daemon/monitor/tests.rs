use std::sync::LazyLock;

use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeKey, Tags};
use peerlot_proto::v1::{AuditFindings, AuditMember, GetAuditResponse};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::*;

const NOW: u64 = 1_800_000_000;
const MEMBERS: usize = 100;
const LIARS: usize = 20;
const VICTIM: usize = 50;
const BATCH: usize = 16;

/// Member `i` is named `n{i}`, and its record is `i` seconds old.
static RECORDS: LazyLock<Vec<Arc<Record>>> = LazyLock::new(|| {
    let authority = AuthorityKey::from_seed([255; 32]);
    let record = |index: usize| {
        let key = NodeKey::from_seed([index as u8; 32]);
        let enrolment = Enrolment {
            node: key.id(),
            name: format!("n{index}"),
            not_before: NOW - 1000,
            not_after: NOW + 1000,
            tags: Tags::new(),
        };
        let claims = Claims {
            addresses: vec!["127.0.0.1:7470".parse().unwrap()],
            issued: NOW - index as u64,
            expires: NOW + 1000,
            ..Claims::default()
        };
        Arc::new(Record::sign(&key, &authority.issue(&enrolment).unwrap(), &claims).unwrap())
    };
    (0..MEMBERS).map(record).collect()
});

type Reply = Vec<Arc<Record>>;

fn fair(rng: &mut StdRng) -> Reply {
    RECORDS.sample(rng, BATCH).cloned().collect()
}

fn flood(rng: &mut StdRng) -> Reply {
    RECORDS[..LIARS].sample(rng, BATCH).cloned().collect()
}

fn smear(_: &mut StdRng) -> Reply {
    vec![RECORDS[VICTIM].clone(); BATCH]
}

struct Node {
    monitor: Monitor,
    rng: StdRng,
}

impl Node {
    fn new(seed: u8) -> Self {
        Self {
            monitor: Monitor::new(BATCH, [seed; 32]),
            rng: StdRng::seed_from_u64(seed.into()),
        }
    }

    /// Each round brings a caller and a reply, which is `lie` if the partner is a liar.
    fn gossip(mut self, rounds: usize, lie: fn(&mut StdRng) -> Reply) -> Self {
        for _ in 0..rounds {
            let caller = self.rng.random_range(0..MEMBERS);
            self.call(caller);
            let partner = self.rng.random_range(0..MEMBERS);
            let reply = if partner < LIARS { lie } else { fair }(&mut self.rng);
            self.monitor.hear(RECORDS[partner].id(), &reply, NOW);
        }
        self
    }

    fn call(&mut self, caller: usize) {
        self.monitor
            .hear(RECORDS[caller].id(), &RECORDS[caller..=caller], NOW);
    }

    fn audit(&mut self) -> GetAuditResponse {
        let snapshot = self.monitor.audit();
        snapshot.report(&RECORDS[MEMBERS - 1], MEMBERS as u64, NOW, &mut self.rng)
    }

    fn findings(&mut self) -> AuditFindings {
        self.audit().findings.unwrap()
    }
}

fn index(member: &Option<AuditMember>) -> usize {
    let member = member.as_ref().unwrap();
    let index: usize = member.name[1..].parse().unwrap();
    assert_eq!(member.id, RECORDS[index].id().to_string());
    index
}

fn suspects(findings: &AuditFindings) -> Vec<usize> {
    let mut suspects: Vec<_> = findings.suspects.iter().map(|s| index(&s.member)).collect();
    suspects.sort_unstable();
    suspects
}

#[test]
fn honest_gossip_accuses_no_one_and_the_bounds_hold_the_truth() {
    let mut node = Node::new(1).gossip(600, fair);
    let findings = node.findings();
    assert!(!node.monitor.alarm() && findings.suspects.is_empty());
    assert!(findings.sampled < findings.heard);
    assert!(findings.ids.iter().all(|id| !id.over_represented));
    assert_eq!(findings.ages.len(), 5);
    for age in findings.ages {
        let truth = (age.quantile * MEMBERS as f64) as u32;
        assert!(age.seconds.abs_diff(truth) <= 4, "{age:?}");
        assert!((age.low_seconds..=age.high_seconds.unwrap_or(u32::MAX)).contains(&truth));
    }
}

#[test]
fn a_flood_leads_from_the_alarm_to_exactly_the_liars_and_clears_when_it_stops() {
    let mut node = Node::new(2).gossip(650, flood);
    assert!(node.monitor.alarm());
    assert!(node.monitor.loudest().ends_with("x and 15 more"));
    let findings = node.findings();
    assert_eq!(suspects(&findings), Vec::from_iter(0..LIARS));
    assert!(
        findings
            .ids
            .iter()
            .take(10)
            .all(|id| index(&id.member) < LIARS)
    );

    let mut node = node.gossip(400, fair);
    assert!(!node.monitor.alarm() && node.findings().suspects.is_empty());
}

#[test]
fn a_replayed_id_dominates_but_only_those_who_replay_it_are_suspects() {
    let mut node = Node::new(3).gossip(650, smear);
    (0..10).for_each(|_| node.call(VICTIM));
    let findings = node.findings();
    let loudest = &findings.ids[0];
    assert!(index(&loudest.member) == VICTIM && loudest.over_represented);
    assert!(
        loudest
            .relays
            .iter()
            .all(|relay| index(&relay.member) < LIARS)
    );
    assert_eq!(suspects(&findings), Vec::from_iter(0..LIARS));
}

#[test]
fn a_member_that_calls_every_round_is_a_suspect_for_its_own_record() {
    let mut node = Node::new(4);
    for _ in 0..500 {
        node = node.gossip(1, fair);
        node.call(7);
    }
    let findings = node.findings();
    assert_eq!(suspects(&findings), [7]);
    assert_eq!(findings.suspects[0].reason, "own_record");
}

#[test]
fn a_union_weighs_each_node_by_what_it_heard_whatever_its_sampling_rate() {
    // One node has heard 119 records and kept all; the other 5,100, and kept about a fifth.
    let mut nodes = [Node::new(5).gossip(7, fair), Node::new(6)];
    for _ in 0..300 {
        nodes[1]
            .monitor
            .hear(RECORDS[0].id(), &smear(&mut nodes[1].rng), NOW);
        nodes[1].call(1);
    }
    let findings = merge(&nodes.map(|mut node| node.audit().evidence.unwrap())).unwrap();
    assert_eq!(findings.heard, 5219);
    let (share, truth) = (findings.ids[0].share.unwrap(), 4800.0 / 5219.0);
    assert!((share.estimate - truth).abs() < 0.03, "{share:?}");
    assert!(share.low < truth && truth < share.high && share.high - share.low < 0.15);
}

#[test]
fn a_union_narrows_the_bounds() {
    let evidence =
        [7, 8, 9, 10].map(|seed| Node::new(seed).gossip(400, smear).audit().evidence.unwrap());
    let width = |nodes| {
        let share = merge(nodes).unwrap().ids[0].share.unwrap();
        share.high - share.low
    };
    assert!(width(&evidence) < 0.6 * width(&evidence[..1]));
}

#[test]
fn a_node_that_has_heard_nothing_has_an_empty_audit() {
    let audit = Node::new(1).audit();
    let evidence = audit.evidence.unwrap();
    check_evidence(&evidence).unwrap();
    for findings in [audit.findings.unwrap(), merge(&[evidence]).unwrap()] {
        assert!(findings.heard == 0 && findings.ids.is_empty() && findings.ages.is_empty());
    }
}
