use std::time::Duration;

use super::*;
use crate::event::Purpose;
use crate::testing::*;
use crate::trust::Trust;

fn table(memory: usize) -> PeerTable {
    let mut config = Config::default();
    config.sampler.memory = memory;
    PeerTable::new(&config, record(0, 1), rng())
}

impl PeerTable {
    fn take(&mut self, record: &Arc<Record>, out: &mut Outbox) -> Outcome {
        let trust = Trust::new(Vec::new(), 1);
        let screened = trust.screen(record, out.now.unix).unwrap();
        self.offer(screened, Arrival::Counted, out)
    }

    fn fail(&mut self, member: u16, out: &mut Outbox) {
        self.missed_probe(id(member), out);
        self.give_up(id(member), out);
    }
}

fn changes(out: &mut Outbox) -> Vec<ChangeKind> {
    let kind = |effect| match effect {
        Effect::Changed(change) => Some(change.kind),
        _ => None,
    };
    out.effects().into_iter().filter_map(kind).collect()
}

fn rechecks(out: &mut Outbox) -> usize {
    let events = out.events().into_iter();
    events.filter(|it| matches!(it, Event::Recheck(_))).count()
}

#[test]
fn each_step_of_a_peers_life_is_one_change() {
    use ChangeKind::*;
    let (mut table, out) = (table(8), &mut outbox());
    table.take(&record(1, 1), out);
    table.take(&record(1, 2), out);
    assert_eq!(table.take(&record(1, 1), out), Outcome::Known);
    assert!(table.missed_probe(id(1), out));
    assert!(!table.missed_probe(id(1), out));
    table.answered(&link(1, Purpose::Probe), out);
    table.take(&leave(1, 3), out);
    assert_eq!(table.take(&record(1, 2), out), Outcome::Stale);
    table.take(&record(1, 4), out);
    table.fail(1, out);
    let expected = [
        Added,
        Updated,
        Unresponsive,
        Recovered,
        Left,
        Added,
        Unresponsive,
        Failed,
    ];
    assert_eq!(changes(out), expected);
    assert_eq!((table.live_count(), table.suspect_count()), (0, 0));
}

#[test]
fn only_an_answer_from_its_own_address_brings_back_a_peer_that_is_down() {
    let (mut table, out) = (table(8), &mut outbox());
    table.take(&record(1, 1), out);
    table.fail(1, out);
    // Not even by way of a leave.
    table.take(&leave(1, 2), out);
    assert_eq!(table.take(&record(1, 3), out), Outcome::Stale);
    let mut from = link(1, Purpose::Inbound);
    from.remote = address(9);
    table.revive(&from, &record(1, 3), out);
    assert_eq!(table.take(&record(1, 3), out), Outcome::Stale);
    table.revive(&link(1, Purpose::Probe), &record(1, 3), out);
    assert_eq!(table.take(&record(1, 3), out), Outcome::Admitted);
}

#[test]
fn a_sign_of_life_that_comes_too_soon_is_followed_up_later() {
    let (mut table, out) = (table(8), &mut outbox());
    table.take(&record(1, 1), out);
    table.fail(1, out);
    (0..5).for_each(|_| table.vouch_for(id(1), out));
    assert_eq!(rechecks(out), 1);
    let later = [9.0, 10.0, 60.0].map(|seconds| {
        table.round(out.at(seconds));
        rechecks(out)
    });
    assert_eq!(later, [0, 1, 0]);
}

#[test]
fn a_cluster_is_sampled_from_the_first_id_that_does_not_fit() {
    let (mut table, out) = (table(4), &mut outbox());
    let is_sampled = Event::CoverageChanged(Coverage::Sampled);
    for member in 1..=5 {
        table.take(&record(member, 1), out);
        assert_eq!(out.events().contains(&is_sampled), member == 5);
    }
    assert_eq!(table.live_count(), 4);
}

#[test]
fn a_silent_address_is_hidden_and_tried_again_every_half_minute() {
    let (mut table, out) = (table(8), &mut outbox());
    let both = vec![address(1), address(9)];
    table.take(&record_with(1, |claims| claims.addresses = both), out);
    table.answered(&link(1, Purpose::Probe), out);
    let mut last_dial = 0;
    for round in 1..1000 {
        out.counters.rounds = round;
        table.check_addresses(Duration::from_secs(round + 3), out.at(round as f64));
        if (out.events().iter()).any(|event| matches!(event, Event::Dial { .. })) {
            assert!(last_dial == 0 || round - last_dial >= 10);
            last_dial = round;
        }
        assert!(round - last_dial < 30);
    }
    let hidden = Vec::from_iter(table.hidden_addresses());
    assert_eq!(hidden, [(id(1), address(9))]);
}

#[test]
fn an_expired_peer_is_lost_and_not_gone() {
    let (mut table, out) = (table(8), &mut outbox());
    table.take(&record(1, 1), out);
    table.round(out.at(3600.0));
    assert_eq!(changes(out), [ChangeKind::Added, ChangeKind::Expired]);
    assert!(out.events().contains(&Event::Lost(record(1, 1))));
}
