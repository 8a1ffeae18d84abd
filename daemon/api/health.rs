//! Judging a node's health from the facts that the gossip loop publishes.
//!
//! A node is failing when it cannot take part in the cluster, and warns when it can but something
//! needs an operator. Every problem says what to do about it.

use std::cmp::Reverse;

use peerlot_identity::limits::MAX_CLOCK_SKEW;
use peerlot_identity::{TimeError, Timestamp};
use peerlot_proto::v1::Health::{self, Failing, Warning};
use peerlot_proto::v1::Problem;

use crate::handle::{Majority, STALL_LIMIT, Status};
use crate::output::span;

/// How long before an expiry the warning starts: enough to outlast a holiday.
const EXPIRY_NOTICE: u64 = 30 * 86_400;

/// Seed errors quoted in one problem; the log has the rest.
const SEEDS_SHOWN: usize = 3;

const SET_CLOCK: &str = "Set the clock; the node then recovers by itself.";
const RENEW: &str = "Issue a new certificate with `peerlot ca issue`, then reload the daemon.";
const AWAIT_RENEWAL: &str = "It renews by itself once the issuer answers, and agrees.";
const ROTATE: &str =
    "Run `peerlot ca rotate` on the issuer, or rotate an offline authority by hand.";

/// What is wrong, worst first.
pub fn problems(status: &Status, held: usize, now: u64) -> Vec<Problem> {
    let checks = [
        stalled(status),
        revoked(status),
        clock(status, now),
        certificate(status, now),
        authority(status, now),
        cloned(status),
        unreachable(status),
        alone(status, held),
        alarm(status),
        state(status),
        renewal(status, now),
        issuer(status),
        reload(status),
        log(status),
    ];
    let mut problems: Vec<_> = checks.into_iter().flatten().collect();
    problems.sort_by_key(|problem| Reverse(problem.severity));
    problems
}

fn problem(code: &str, severity: Health, message: String, advice: &str) -> Option<Problem> {
    Some(Problem {
        code: code.to_owned(),
        severity: severity.into(),
        message,
        advice: advice.to_owned(),
    })
}

/// The loop cannot report this itself, so it is judged when the status is read.
pub(super) fn stalled(status: &Status) -> Option<Problem> {
    let age = status.published.elapsed();
    if age < STALL_LIMIT {
        return None;
    }
    let message = format!(
        "the gossip loop has not run for {}, so its peers and this status are out of date",
        span(age.as_secs())
    );
    let advice = "Check whether the host is short of CPU or memory. If it is not, restart the daemon and report a bug.";
    problem("stalled", Failing, message, advice)
}

fn revoked(status: &Status) -> Option<Problem> {
    if !status.revoked {
        return None;
    }
    let message = "the authority has revoked this node's key".to_owned();
    let advice = "Remove the node's key and certificate, and enrol it again with `peerlot init`.";
    problem("revoked", Failing, message, advice)
}

fn clock(status: &Status, now: u64) -> Option<Problem> {
    let (offset, Majority { agreeing, asked }) = status.clock_offset?;
    let direction = if offset > 0 { "ahead of" } else { "behind" };
    let (distance, now) = (span(offset.unsigned_abs()), Timestamp(now));
    let message = format!(
        "its clock says {now}, which is {distance} {direction} {agreeing} of the {asked} peers asked"
    );
    if offset.unsigned_abs() >= MAX_CLOCK_SKEW {
        let advice =
            "Set the clock, or theirs if this one is right; the node then recovers by itself.";
        return problem("clock_wrong", Failing, message, advice);
    }
    let advice =
        "Synchronise the clocks, as with NTP. At an hour apart, nodes refuse each other's records.";
    problem("clock_skewed", Warning, message, advice)
}

fn certificate(status: &Status, now: u64) -> Option<Problem> {
    let certificate = status.record.certificate();
    let (start, end) = (certificate.not_before(), certificate.not_after());
    let renew = if status.renews { AWAIT_RENEWAL } else { RENEW };
    match certificate.check_time(now) {
        Err(error) => {
            let (code, advice) = match error {
                TimeError::NotYetValid { .. } => ("certificate_not_yet_valid", SET_CLOCK),
                TimeError::Expired { .. } => ("certificate_expired", renew),
            };
            problem(code, Failing, format!("the certificate is {error}"), advice)
        }
        Ok(()) => {
            let left = end.saturating_sub(now);
            if left > expiry_notice(start, end) {
                return None;
            }
            let (left, end) = (span(left), Timestamp(end));
            let message = format!("the certificate expires in {left}, at {end}");
            problem("certificate_expiring", Warning, message, renew)
        }
    }
}

/// The seconds before a certificate's end in which it draws a warning. A short-lived one warns for
/// its last third, not for its whole life.
pub fn expiry_notice(start: u64, end: u64) -> u64 {
    EXPIRY_NOTICE.min(end.saturating_sub(start) / 3)
}

/// Judges the authority that lasts longest: in a rotation the older one is meant to run out.
fn authority(status: &Status, now: u64) -> Option<Problem> {
    let &end = status.authority_expiries.last()?;
    let date = Timestamp(end);
    match end.saturating_sub(now) {
        0 => {
            let message = format!("the cluster's authority expired at {date}");
            problem("authority_expired", Failing, message, ROTATE)
        }
        left @ 1..=EXPIRY_NOTICE => {
            let left = span(left);
            let message = format!("the cluster's authority expires in {left}, at {date}");
            problem("authority_expiring", Warning, message, ROTATE)
        }
        _ => None,
    }
}

fn own_addresses(status: &Status) -> String {
    let addresses = status.record.addresses().iter();
    Vec::from_iter(addresses.map(ToString::to_string)).join(", ")
}

fn cloned(status: &Status) -> Option<Problem> {
    let there = status.clone_at?;
    let here = own_addresses(status);
    let message = format!("this node's key is in use twice: here at {here}, and at {there}");
    let advice = "Stop one of the two, and enrol it under a key of its own.";
    problem("cloned", Failing, message, advice)
}

fn unreachable(status: &Status) -> Option<Problem> {
    let Majority { agreeing, asked } = status.unreachable?;
    let here = own_addresses(status);
    let message = format!(
        "{agreeing} of the {asked} peers asked cannot dial this node at {here}, so they do not serve it"
    );
    let advice =
        "Open or forward that UDP port, or correct `advertise` and reload. The peers keep trying.";
    problem("unreachable", Failing, message, advice)
}

fn alone(status: &Status, held: usize) -> Option<Problem> {
    if held > 0 {
        return None;
    }
    if !status.seed_errors.is_empty() {
        let errors = status.seed_errors.iter();
        let mut reasons: Vec<_> = errors
            .take(SEEDS_SHOWN)
            .map(|(seed, error)| format!("{seed}: {error}"))
            .collect();
        if let Some(more @ 1..) = status.seed_errors.len().checked_sub(SEEDS_SHOWN) {
            reasons.push(format!("and {more} more"));
        }
        let message = format!("no peers, and the seeds fail: {}", reasons.join("; "));
        let advice = "Check that the seeds run under the same authority, and that UDP reaches \
                      them. The node keeps trying.";
        return problem("seeds_failing", Failing, message, advice);
    }
    if status.withheld + status.lost > 0 {
        let message = "no peers: all that it knew have stopped answering".to_owned();
        let advice = "Check this host's network and firewall, and that the others run. The node keeps trying.";
        return problem("cut_off", Failing, message, advice);
    }
    let (message, advice) = match status.seeds {
        0 => (
            "no peers, and no seeds to ask",
            "That is fine for a cluster's first node. Otherwise set `seeds`, or run `peerlot join ADDR`.",
        ),
        _ => (
            "no peers yet",
            "Wait for the seeds to answer, or for other nodes to join this one.",
        ),
    };
    problem("alone", Warning, message.to_owned(), advice)
}

fn alarm(status: &Status) -> Option<Problem> {
    if !status.alarm {
        return None;
    }
    let bits = status.divergence_bits;
    let message = format!("the gossip it hears is biased, {bits:.2} bits from uniform");
    let advice = "Run `peerlot audit` to see which ids dominate, and who relays them.";
    problem("bias_alarm", Warning, message, advice)
}

fn state(status: &Status) -> Option<Problem> {
    let message = format!("its state is not saved: {}", status.state_error.as_ref()?);
    let advice = "Free some disk space, or repair the state folder. The node keeps trying.";
    problem("state_not_saved", Warning, message, advice)
}

fn renewal(status: &Status, now: u64) -> Option<Problem> {
    let error = status.renewal_error.as_ref()?;
    let message = match status.record.certificate().not_after().checked_sub(now) {
        Some(left @ 1..) => format!(
            "renewal fails, with {} of the certificate left: {error}",
            span(left)
        ),
        _ => format!("renewal fails: {error}"),
    };
    let advice =
        "Check the issuer's status, and that `renew_from` names it. The node keeps trying.";
    problem("renewal_failing", Warning, message, advice)
}

fn issuer(status: &Status) -> Option<Problem> {
    let message = format!(
        "the issuer cannot keep its records: {}",
        status.issuer.error.as_ref()?
    );
    let advice =
        "Free some disk space, or fix the authority's folder. Until then no node enrols or renews.";
    problem("issuer_failing", Warning, message, advice)
}

fn reload(status: &Status) -> Option<Problem> {
    let message = format!("the last reload failed: {}", status.reload_error.as_ref()?);
    let advice = "The earlier settings are still in force. Fix the file, and reload again.";
    problem("reload_failed", Warning, message, advice)
}

fn log(status: &Status) -> Option<Problem> {
    if status.log_blocked_for < STALL_LIMIT {
        return None;
    }
    let (time, lost) = (
        span(status.log_blocked_for.as_secs()),
        status.log_lines_lost,
    );
    let message = format!("stderr has not taken a log line for {time}; {lost} are lost so far");
    let advice = "Restart or resume whatever reads the daemon's log. Gossip goes on meanwhile.";
    problem("log_blocked", Warning, message, advice)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::testing::{CERTIFICATE_END, CERTIFICATE_START, status};

    const NOW: u64 = CERTIFICATE_START + 86_400;

    fn only(status: &Status, held: usize, now: u64) -> Problem {
        let [problem] = problems(status, held, now).try_into().unwrap();
        problem
    }

    #[test]
    fn a_node_with_peers_and_a_fresh_certificate_has_no_problems() {
        assert_eq!(problems(&status(), 3, NOW), []);
    }

    #[test]
    fn a_certificate_warns_a_month_ahead_and_then_fails() {
        assert_eq!(problems(&status(), 3, CERTIFICATE_END - 31 * 86_400), []);
        let soon = only(&status(), 3, CERTIFICATE_END - 29 * 86_400);
        assert_eq!(
            (&*soon.code, soon.severity()),
            ("certificate_expiring", Warning)
        );
        assert!(soon.message.contains("29d"), "{}", soon.message);
        let late = only(&status(), 3, CERTIFICATE_END + 1);
        assert_eq!(
            (&*late.code, late.severity()),
            ("certificate_expired", Failing)
        );
    }

    #[test]
    fn a_clock_that_is_years_behind_shows_both_times() {
        let message = only(&status(), 3, 60).message;
        for part in [
            "not yet valid",
            "1970-01-01T00:01:00Z",
            "2023-11-14T22:13:20Z",
        ] {
            assert!(message.contains(part), "{message}");
        }
    }

    #[test]
    fn an_authority_warns_unless_a_later_one_is_trusted() {
        let with = |authority_expiries| Status {
            authority_expiries,
            ..status()
        };
        assert_eq!(
            only(&with(vec![NOW + 60]), 3, NOW).code,
            "authority_expiring"
        );
        assert_eq!(
            only(&with(vec![NOW - 60]), 3, NOW).code,
            "authority_expired"
        );
        assert_eq!(problems(&with(vec![NOW + 60, CERTIFICATE_END]), 3, NOW), []);
    }

    #[test]
    fn being_alone_is_a_failure_only_when_others_should_answer() {
        let mut status = status();
        assert_eq!(only(&status, 0, NOW).severity(), Warning);
        status.withheld = 2;
        assert_eq!(only(&status, 0, NOW).code, "cut_off");
        status.seed_errors = (1..=5)
            .map(|n| (format!("seed{n}"), "timed out".into()))
            .collect();
        let problem = only(&status, 0, NOW);
        assert_eq!(problem.severity(), Failing);
        assert!(problem.message.ends_with("seed3: timed out; and 2 more"));
        assert_eq!(problems(&status, 1, NOW), []);
    }

    #[test]
    fn a_status_that_is_no_longer_renewed_fails() {
        let mut status = status();
        status.published -= STALL_LIMIT;
        let problem = only(&status, 3, NOW);
        assert_eq!((&*problem.code, problem.severity()), ("stalled", Failing));
    }

    #[test]
    fn a_node_that_has_given_up_every_peer_still_fails() {
        let status = Status {
            lost: 2,
            ..status()
        };
        let problem = only(&status, 0, NOW);
        assert_eq!((&*problem.code, problem.severity()), ("cut_off", Failing));
        assert_eq!(problems(&status, 1, NOW), []);
    }

    const MOST: Majority = Majority {
        agreeing: 4,
        asked: 5,
    };

    #[test]
    fn a_node_that_its_peers_cannot_dial_fails_and_names_its_address() {
        let status = Status {
            unreachable: Some(MOST),
            ..status()
        };
        let problem = only(&status, 3, NOW);
        assert_eq!(
            (&*problem.code, problem.severity()),
            ("unreachable", Failing)
        );
        assert!(
            problem
                .message
                .starts_with("4 of the 5 peers asked cannot dial this node at 127.0.0.1:1000")
        );
    }

    #[test]
    fn a_clock_warns_when_minutes_off_and_fails_from_an_hour_on() {
        for (offset, code, severity, words) in [
            (300, "clock_skewed", Warning, "5m 0s ahead of 4 of the 5"),
            (-3599, "clock_skewed", Warning, "59m 59s behind"),
            (3600, "clock_wrong", Failing, "1h 0m ahead"),
            (i64::MIN, "clock_wrong", Failing, "behind"),
        ] {
            let status = Status {
                clock_offset: Some((offset, MOST)),
                ..status()
            };
            let problem = only(&status, 3, NOW);
            assert_eq!((&*problem.code, problem.severity()), (code, severity));
            assert!(problem.message.contains(words), "{}", problem.message);
        }
    }

    #[test]
    fn a_clone_is_reported_with_both_addresses() {
        let mut status = status();
        status.clone_at = Some("127.0.0.9:99".parse().unwrap());
        let message = only(&status, 3, NOW).message;
        assert!(message.contains("127.0.0.9:99"), "{message}");
        assert!(message.contains(&status.record.addresses()[0].to_string()));
    }

    #[test]
    fn failures_come_before_warnings() {
        let status = Status {
            alarm: true,
            state_error: Some("disk full".into()),
            reload_error: Some("bad key".into()),
            withheld: 1,
            revoked: true,
            ..status()
        };
        let problems = problems(&status, 0, CERTIFICATE_END - 60);
        let codes: Vec<_> = problems.iter().map(|problem| &problem.code).collect();
        let expected = [
            "revoked",
            "cut_off",
            "certificate_expiring",
            "bias_alarm",
            "state_not_saved",
            "reload_failed",
        ];
        assert_eq!(codes, expected);
    }
}
