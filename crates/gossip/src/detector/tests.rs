use super::*;
use crate::testing::*;

fn detector() -> Detector {
    Detector::new(&Config::default(), rng())
}

/// Runs until `seconds` with no answer, and returns the pings sent and the other events.
fn run_silent(
    detector: &mut Detector,
    link: Option<LinkId>,
    seconds: f64,
    out: &mut Outbox,
) -> (usize, Vec<Event>) {
    let mut events = Vec::new();
    loop {
        while let Some(event) = out.next_event() {
            match event {
                Event::ProbeDue(peer) => detector.step(peer, link, out),
                other => events.push(other),
            }
        }
        match detector.next_deadline() {
            Some(due) if due <= at(seconds).elapsed => out.now.elapsed = due,
            _ => return (out.sent().len(), events),
        }
        detector.advance(out);
    }
}

fn failure(member: u16, reported: bool) -> Event {
    let peer = id(member);
    Event::ProbeFailed { peer, reported }
}

fn report(detector: &mut Detector, sender: u16, subject: u16, out: &mut Outbox) {
    let accusation = Accusation {
        subject: id(subject),
        sender: id(sender),
        witnessed: true,
        standing: Standing::Neighbour,
    };
    detector.report(accusation, None, out);
}

#[test]
fn a_probe_on_a_silent_link_pings_a_dozen_times_and_fails_after_one_timeout() {
    let (mut detector, out) = (detector(), &mut outbox());
    detector.probe(id(1), Urgency::Urgent, Purpose::Probe, out);
    let (pings, events) = run_silent(&mut detector, Some(LinkId(1)), 1.0, out);
    assert!((12..=13).contains(&pings), "{pings}");
    assert_eq!(events, [failure(1, false)]);
}

#[test]
fn a_probe_with_no_link_tries_one_address_after_another() {
    let (mut detector, out) = (detector(), &mut outbox());
    detector.probe(id(1), Urgency::Routine, Purpose::Gossip, out);
    let (_, events) = run_silent(&mut detector, None, 0.6, out);
    let dial = |attempt| Event::ProbeDial {
        peer: id(1),
        attempt,
        purpose: Purpose::Gossip,
    };
    assert_eq!(events[..2], [dial(0), dial(1)]);
    detector.answered(id(1), out);
    assert_eq!(out.events(), [Event::CancelDials(id(1))]);
    assert_eq!(detector.next_deadline(), None);
}

#[test]
fn a_node_that_was_itself_stalled_fails_no_probe() {
    let (mut detector, out) = (detector(), &mut outbox());
    detector.probe(id(1), Urgency::Urgent, Purpose::Probe, out);
    let stall = Duration::from_secs(60);
    assert!(detector.excuse_own_stall(stall, stall).is_some());
    detector.advance(out.at(60.0));
    assert!(!out.events().contains(&failure(1, false)));
}

#[test]
fn false_reports_use_up_their_senders_allowance_and_true_ones_do_not() {
    for is_true in [false, true] {
        let (mut detector, out) = (detector(), &mut outbox());
        for subject in 1..100 {
            report(&mut detector, 0, subject, out);
            if is_true {
                let (_, events) = run_silent(&mut detector, None, 1000.0, out);
                assert!(events.contains(&failure(subject, true)));
            } else {
                detector.answered(id(subject), out);
            }
        }
        let refused = out.counters.refused(Refusal::ReportRate);
        assert_eq!(refused > 50, !is_true, "{refused}");
        assert_eq!(detector.take_missed_reports(), !is_true);
    }
}

#[test]
fn signing_restarts_a_probe_only_twice() {
    let (mut detector, out) = (detector(), &mut outbox());
    (0..10).for_each(|_| detector.signed_again(id(1), true, out));
    let events = out.events().into_iter();
    assert_eq!(events.filter(|it| *it == Event::ProbeDue(id(1))).count(), 2);
}

#[test]
fn a_suspect_is_retried_and_then_given_up() {
    let (mut detector, out) = (detector(), &mut outbox());
    let suspects = || vec![(id(1), Duration::ZERO)];
    detector.retry_suspects(suspects(), out.at(14.0));
    assert_eq!(out.events(), [Event::ProbeDue(id(1))]);
    detector.cancel(&id(1));
    detector.retry_suspects(suspects(), out.at(15.0));
    assert_eq!(out.events(), [Event::GiveUp(id(1))]);
}

#[test]
fn rechecks_of_the_dead_do_not_use_up_the_retries_of_suspects() {
    let (mut detector, out) = (detector(), &mut outbox());
    (100..200).for_each(|member| detector.recheck(id(member), Duration::ZERO));
    detector.start_rechecks(0, out);
    assert_eq!(out.events().len(), RETRY_BURST as usize);
    detector.retry_suspects(vec![(id(1), Duration::ZERO)], out);
    assert_eq!(out.events(), [Event::ProbeDue(id(1))]);
}

#[test]
fn liars_who_use_up_every_allowance_do_not_keep_a_witness_from_being_heard() {
    let (mut detector, out) = (detector(), &mut outbox());
    for subject in 100..1100 {
        report(&mut detector, subject % 30, subject, out);
        detector.answered(id(subject), out);
    }
    assert!(out.counters.refused(Refusal::ReportRate) > 700);
    out.events();
    report(&mut detector, 31, 32, out);
    assert_eq!(out.events(), [Event::ProbeDue(id(32))]);
}

#[test]
fn a_false_report_only_delays_the_check_of_a_true_one() {
    let (mut detector, out) = (detector(), &mut outbox());
    report(&mut detector, 1, 9, out);
    detector.answered(id(9), out);
    out.events();
    report(&mut detector, 2, 9, out.at(2.0));
    assert_eq!(out.events(), []);
    detector.advance(out.at(4.0));
    assert_eq!(out.events(), [Event::ProbeDue(id(9))]);
}

#[test]
fn a_peer_that_keeps_failing_and_returning_stops_making_others_dial() {
    let (mut detector, out) = (detector(), &mut outbox());
    let reported = (0..50).filter(|_| detector.became_suspect(id(1), Duration::ZERO));
    assert_eq!(reported.count(), FAILURES.1 as usize);
    report(&mut detector, 2, 1, out);
    assert_eq!(out.events(), []);
    let follow_ups: usize = (0..1000)
        .map(|_| detector.found_failure(Duration::ZERO))
        .sum();
    assert_eq!(follow_ups, FOLLOW_UPS.1 as usize);
    report(&mut detector, 2, 1, out.at(120.0));
    assert_eq!(out.events(), [Event::ProbeDue(id(1))]);
}

#[test]
fn suspects_who_keep_signing_leave_room_for_a_report() {
    let (mut detector, out) = (detector(), &mut outbox());
    (100..200).for_each(|liar| detector.signed_again(id(liar), true, out));
    out.events();
    report(&mut detector, 1, 2, out);
    assert_eq!(out.events(), [Event::ProbeDue(id(2))]);
}

#[test]
fn only_a_peer_that_the_node_chose_stretches_its_timeout() {
    let (mut detector, out) = (detector(), &mut outbox());
    let unstretched = detector.timeouts.ping();
    detector.probe_if_spare(id(1), out);
    detector.answered(id(1), out.at(2.0));
    assert_eq!(detector.timeouts.ping(), unstretched);
    detector.watch(id(2), Urgency::Routine, out);
    detector.answered(id(2), out.at(4.0));
    assert!(detector.timeouts.ping() > unstretched);
}
