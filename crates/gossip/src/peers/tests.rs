use std::time::Duration;

use super::*;
use crate::event::Purpose;
use crate::short_id;
use crate::testing::*;
use crate::trust::Trust;

fn table(memory: usize) -> PeerTable {
    let mut config = Config::default();
    config.sampler.memory = memory;
    PeerTable::new(&config, record(0, 1), rng())
}

impl PeerTable {
    fn take(&mut self, record: &Arc<Record>, out: &mut Outbox) -> Outcome {
        self.take_as(record, Arrival::Replied, out)
    }

    fn take_as(&mut self, record: &Arc<Record>, arrival: Arrival, out: &mut Outbox) -> Outcome {
        let trust = Trust::new(Vec::new(), 1);
        self.offer(trust.screen(record, out.now.unix).unwrap(), arrival, out)
    }

    /// The members below 100 that it serves.
    fn members(&self) -> Vec<u16> {
        Vec::from_iter((1..100).filter(|&member| self.served(&id(member)).is_some()))
    }

    fn run(&mut self, rounds: u64, out: &mut Outbox) {
        for _ in 0..rounds {
            // It hears nobody, and would conclude that the cluster has shrunk.
            self.sampler.presume_more_ids_than_fit();
            out.counters.rounds += 1;
            self.round(out.at(out.counters.rounds as f64));
        }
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
    events
        .filter(|it| matches!(it, Event::Recheck { .. }))
        .count()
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

/// A table with a memory of 8 that has heard 40 members.
fn sampled(out: &mut Outbox) -> PeerTable {
    let mut table = table(8);
    (1..=40).for_each(|member| _ = table.take(&record(member, 1), out));
    table
}

#[test]
fn a_peer_that_restarts_gets_its_slot_back_and_one_that_had_none_gains_none() {
    let out = &mut outbox();
    let mut table = sampled(out);
    let before = table.members();
    for sequence in (2..20).step_by(2) {
        for member in 1..=40 {
            table.take(&leave(member, sequence), out);
            assert!(table.served(&id(member)).is_none());
            table.take(&record(member, sequence + 1), out);
            table.answered(&link(member, Purpose::Probe), out);
        }
        assert_eq!(table.members(), before);
    }
}

#[test]
fn the_slot_of_a_peer_that_stays_away_is_freed() {
    let out = &mut outbox();
    let mut table = sampled(out);
    let leaver = table.members()[0];
    table.take(&leave(leaver, 2), out);
    assert_eq!(table.list_absent(out), [short_id(&id(leaver))]);
    table.run(u64::from(AWAY_ROUNDS) - 1, out);
    assert_eq!(
        (table.sampler.memory().len(), table.list_absent(out).len()),
        (8, 0)
    );
    table.run(1, out);
    assert_eq!(table.sampler.memory().len(), 7);
}

#[test]
fn only_a_short_id_with_a_verified_record_in_force_is_counted() {
    let out = &mut outbox();
    let mut table = sampled(out);
    table.revoke(id(39), out);
    let ids = [short_id(&id(40)), short_id(&id(39)), 0xdead];
    let heard = out.counters.ids_heard;
    let listing = table.hear_ids(&ids, out);
    assert_eq!(
        Vec::from_iter(listing.heard.iter().map(|it| it.id)),
        ids[..1]
    );
    assert_eq!(
        (&listing.wanted[..], out.counters.ids_heard),
        (&ids[1..], heard + 1)
    );
    assert_eq!(table.hear_ids(&ids, out.at(3600.0)).wanted, ids);
}

#[test]
fn a_turn_waits_for_a_partner_that_sends_the_record() {
    let out = &mut outbox();
    let mut table = sampled(out);
    let all = Vec::from_iter((1..=40).map(|member| short_id(&id(member))));
    (1..=40).for_each(|member| _ = table.take(&record(member, 1), out));
    table.run(40, out);
    let wanted = table.hear_ids(&all, out).wanted;
    assert!(!wanted.is_empty());
    assert_eq!(table.hear_ids(&all, out).wanted, wanted);
    let winner = (1..=40).find(|&it| short_id(&id(it)) == wanted[0]).unwrap();
    assert_eq!(table.take(&record(winner, 1), out), Outcome::Admitted);
}

#[test]
fn a_newcomer_serves_its_seeds_samples_until_it_has_heard_everyone_itself() {
    let (mut table, out) = (table(8), &mut outbox());
    table.presume_large_cluster(out);
    for member in 1..=16 {
        table.take_as(&record(member, 1), Arrival::Trusted, out);
    }
    let borrowed = table.members();
    assert!(borrowed.len() == 8 && borrowed[0] <= 8 && borrowed[7] > 8);
    // However loudly others call.
    (17..100).for_each(|member| _ = table.take(&record(member, 1), out));
    table.run(20, out);
    assert_eq!(table.members(), borrowed);

    table.end_reply(&link(1, Purpose::Gossip), 1000, out);
    out.events();
    table.run(1, out);
    let Some(Event::OwnSampleReady(records)) = out.events().pop() else {
        panic!("it still borrows")
    };
    records.iter().for_each(|it| _ = table.take(it, out));
    let own = table.members();
    assert!(own.len() == 8 && own[4] > 16, "{own:?}");
}

#[test]
fn an_old_leave_or_address_does_not_use_up_a_turn() {
    let out = &mut outbox();
    let mut table = sampled(out);
    let all = Vec::from_iter((1..=40).map(|member| short_id(&id(member))));
    (1..=40).for_each(|member| _ = table.take(&record(member, 3), out));
    table.run(40, out);
    let due = table.hear_ids(&all, out).wanted[0];
    let winner = (1..=40).find(|&it| short_id(&id(it)) == due).unwrap();
    // All three were signed in the same second.
    let replies = [leave(winner, 2), record(winner, 1), record(winner, 3)];
    let outcomes = replies.map(|record| table.take(&record, out));
    assert_eq!(
        outcomes,
        [Outcome::Stale, Outcome::Stale, Outcome::Admitted]
    );
}

#[test]
fn a_leave_makes_a_return_only_of_a_peer_that_was_held() {
    let (mut table, out) = (table(8), &mut outbox());
    let returns = [1, 3].map(|sequence| {
        table.take(&leave(1, sequence), out);
        table.take(&record(1, sequence + 1), out);
        out.events().into_iter().find_map(|event| match event {
            Event::Admitted { has_returned, .. } => Some(has_returned),
            _ => None,
        })
    });
    assert_eq!(returns, [Some(false), Some(true)]);
}

#[test]
fn a_peer_whose_slot_is_kept_is_looked_for_ever_more_seldom() {
    let out = &mut outbox();
    let mut table = sampled(out);
    table.take(&leave(table.members()[0], 2), out);
    let rounds = (1..2 * AWAY_ROUNDS).filter(|_| {
        table.run(1, out);
        table.recheck_away(out);
        rechecks(out) > 0
    });
    assert_eq!(Vec::from_iter(rounds), [4, 8, 16, 32, 64, 128, 256]);
}

/// A sampled table whose records are a minute old, and one of whose peers has missed a probe.
fn after_a_failure(has_answered: bool, out: &mut Outbox) -> PeerTable {
    let mut table = sampled(out);
    table.run(60, out);
    let failed = table.members()[0];
    if has_answered {
        table.answered(&link(failed, Purpose::Probe), out);
    }
    table.missed_probe(id(failed), out);
    table.judge_failure(&id(failed), false, out);
    table.give_up(id(failed), out);
    table
}

/// The member whose turn comes next.
fn next_turn(table: &mut PeerTable, out: &mut Outbox) -> u16 {
    let all = Vec::from_iter((1..=40).map(|member| short_id(&id(member))));
    let due = table.hear_ids(&all, out).wanted[0];
    (1..=40).find(|&it| short_id(&id(it)) == due).unwrap()
}

#[test]
fn after_a_peer_that_was_never_alive_an_id_must_answer_to_take_its_turn() {
    let out = &mut outbox();
    let mut table = after_a_failure(false, out);
    assert_eq!(table.sampler.memory().len(), 7);
    let winner = next_turn(&mut table, out);
    out.events();
    assert_eq!(table.take(&record(winner, 1), out), Outcome::NotHeld);
    let dial = Event::Dial {
        purpose: Purpose::Vetting,
        address: address(winner),
        expect: id(winner),
    };
    assert_eq!(out.events(), [dial]);
    let greeted = table.take_as(&record(winner, 1), Arrival::Vetted, out);
    assert_eq!(greeted, Outcome::Admitted);
}

#[test]
fn a_member_is_vetted_at_every_address_and_one_answer_is_enough() {
    let out = &mut outbox();
    let mut table = after_a_failure(false, out);
    let winner = next_turn(&mut table, out);
    let both = vec![address(99), address(winner)];
    let record = record_with(winner, |claims| claims.addresses = both);
    out.events();
    table.take(&record, out);
    assert_eq!(out.events().len(), 2);
    table.take_as(&record, Arrival::Vetted, out);
    let until = table.vetting_until;
    table.run(1, out);
    table.vetting_failed(&id(winner), out);
    assert_eq!(table.vetting_until, until);
    table.vetting_failed(&id(98), out);
    assert_eq!(table.vetting_until, until + 1);
}

#[test]
fn an_ordinary_death_keeps_its_slot_and_starts_no_vetting() {
    let out = &mut outbox();
    let mut table = after_a_failure(true, out);
    assert_eq!(table.sampler.memory().len(), 8);
    let winner = next_turn(&mut table, out);
    assert_eq!(table.take(&record(winner, 1), out), Outcome::Admitted);
}

#[test]
fn vetting_ends_when_no_more_dead_turn_up() {
    let out = &mut outbox();
    let mut table = after_a_failure(false, out);
    table.run(vetting::VETTING_ROUNDS, out);
    let winner = next_turn(&mut table, out);
    assert_eq!(table.take(&record(winner, 1), out), Outcome::Admitted);
}

#[test]
fn a_node_that_holds_everyone_doubts_old_records_unless_their_owners_bring_them() {
    let (mut table, out) = (table(128), &mut outbox());
    out.at(60.0);
    let mut offer = |members: std::ops::Range<u16>, arrival, out: &mut Outbox| {
        members.for_each(|member| _ = table.take_as(&record(member, 1), arrival, out));
        out.events();
        table.end_reply(&link(1, Purpose::Gossip), 0, out);
        (table.members().len(), out.events().len())
    };
    assert_eq!(offer(1..21, Arrival::Pushed, out), (4, 0));
    assert_eq!(offer(21..41, Arrival::Replied, out), (4, 3));
    assert_eq!(offer(41..61, Arrival::Greeted, out), (24, 0));
}

#[test]
fn a_member_that_left_and_returned_takes_no_part_in_a_spot_check() {
    let (mut table, out) = (table(128), &mut outbox());
    table.take(&record(1, 1), out);
    table.take(&leave(1, 2), out.at(60.0));
    assert_eq!(table.take(&record(1, 3), out), Outcome::Admitted);
    assert_eq!(table.take(&record(2, 3), out), Outcome::NotHeld);
}
