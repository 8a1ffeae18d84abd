use peerlot_identity::{TimeError, VerifyError};
use tokio::time::timeout_at;

use super::*;
use crate::Objection;

/// What the dialler and the listener each learn from a handshake that fails.
async fn failure(dialler: &Endpoint, listener: &Endpoint) -> (LinkError, LinkError) {
    let ours = match dialler.dial(listener.local_addr(), None).await {
        Ok(link) => link.receive().await.unwrap_err(),
        Err(error) => error,
    };
    let refused = listener.accept().await.unwrap().unwrap_err();
    assert_eq!(refused.address, dialler.local_addr());
    (ours, refused.error)
}

#[tokio::test]
async fn both_ends_learn_who_the_other_is_over_ipv4_and_ipv6() {
    for address in ["127.0.0.1:0", "[::1]:0"] {
        let (a, b) = (bind_at(address, member(1)), bind_at(address, member(2)));
        let (out, into) = connect(&a, &b).await;
        assert_eq!(out.certificate().node(), id(2));
        assert_eq!(into.certificate().node(), id(1));
        assert_eq!(into.remote(), a.local_addr());
    }
}

#[tokio::test]
async fn a_dial_from_a_new_port_frees_it_when_the_link_ends() {
    let (a, b) = (bind(member(1)), bind(member(2)));
    let dialled = a.dial_from_new_port(b.local_addr(), Some(id(2))).await;
    let into = b.accept().await.unwrap().unwrap();
    assert_eq!(into.certificate().node(), id(1));
    assert_ne!(into.remote(), a.local_addr());
    drop(dialled.unwrap());
    let freed = async {
        while std::net::UdpSocket::bind(into.remote()).is_err() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(Duration::from_secs(30), freed).await.unwrap();
}

#[tokio::test]
async fn a_dual_stack_socket_reports_ipv4_peers_as_ipv4() {
    let (both, v4) = (bind_at("[::]:0", member(1)), bind(member(2)));
    let (out, into) = connect(&both, &v4).await;
    assert_eq!(out.remote(), v4.local_addr());
    let _back = v4.dial(into.remote(), Some(id(1))).await.unwrap();
    let accepted = both.accept().await.unwrap().unwrap();
    assert_eq!(accepted.remote(), v4.local_addr());
}

#[tokio::test]
async fn an_address_of_the_other_family_is_refused_at_once() {
    let (v4, v6) = (bind(member(1)), bind_at("[::1]:0", member(2)));
    for (from, to) in [(&v4, &v6), (&v6, &v4)] {
        let error = from.dial(to.local_addr(), None).await.unwrap_err();
        assert!(matches!(error, LinkError::Unreachable { .. }), "{error}");
    }
}

#[tokio::test]
async fn both_operators_are_told_about_a_foreign_authority() {
    let (a, b) = (bind(member(1)), bind(valid_between(9, 2, 0, u64::MAX)));
    let (theirs, ours) = (authority(9).id(), authority(0).id());
    let foreign = LinkError::ForeignAuthority { theirs, ours };
    let rejected = LinkError::Rejected(Objection::UnknownAuthority);
    assert_eq!(failure(&a, &b).await, (foreign.clone(), rejected.clone()));

    // A stranger that is willing to trust us gets no further.
    let mut trusting = valid_between(9, 2, 0, u64::MAX);
    trusting.authorities = member(1).authorities;
    b.set_credentials(trusting);
    assert_eq!(failure(&b, &a).await, (rejected, foreign));
}

#[tokio::test]
async fn a_copied_certificate_is_useless_on_either_side() {
    let mut copied = member(2);
    copied.key = member(3).key;
    let (honest, thief) = (bind(member(1)), bind(copied));
    let (caught, told) = (
        LinkError::KeyNotHeld,
        LinkError::Rejected(Objection::Invalid),
    );
    let dialling = failure(&honest, &thief).await;
    assert_eq!(dialling, (caught.clone(), told.clone()));
    assert_eq!(failure(&thief, &honest).await, (told, caught));
}

#[tokio::test]
async fn a_certificate_that_does_not_verify_is_refused() {
    let mut wary = member(1);
    wary.authorities = vec![authority(0).authority(5)];
    let (_, error) = failure(&bind(member(2)), &bind(wary)).await;
    let expected = LinkError::BadCertificate(VerifyError::OutlivesAuthority(5));
    assert_eq!(error, expected);
}

#[tokio::test]
async fn another_key_at_the_address_is_not_taken_for_the_one_dialled() {
    let (a, b) = (bind(member(1)), bind(member(2)));
    let error = a.dial(b.local_addr(), Some(id(3))).await.unwrap_err();
    let (expected, found) = (id(3), id(2));
    assert_eq!(error, LinkError::WrongKey { expected, found });
    let error = b.accept().await.unwrap().unwrap_err().error;
    assert_eq!(error, LinkError::Rejected(Objection::ExpectedAnotherNode));
}

#[tokio::test]
async fn an_out_of_date_certificate_is_refused_until_it_is_replaced() {
    let (a, b) = (bind(valid_between(0, 1, 0, 1000)), bind(member(2)));
    let (ours, theirs) = failure(&a, &b).await;
    assert_eq!(ours, LinkError::Rejected(Objection::OutOfDate));
    assert!(theirs.to_string().contains("1970-01-01T00:16:40Z"));

    a.set_credentials(valid_between(0, 1, u64::MAX - 1, u64::MAX));
    let (error, _) = failure(&b, &a).await;
    let early = matches!(error, LinkError::OutOfDate(TimeError::NotYetValid { .. }));
    assert!(early, "{error}");

    a.set_credentials(member(1));
    connect(&a, &b).await;
}

#[tokio::test]
async fn a_later_release_connects_as_long_as_it_shares_a_wire_version() {
    let (later, current) = (bind(member(1)), bind(member(2)));
    let speak = |versions: &[&str]| {
        let mut identity = Identity::new(member(1));
        identity.wire_versions = versions.iter().map(|&name| name.into()).collect();
        *later.shared.identity() = Arc::new(identity);
    };
    speak(&["peerlot/2", "peerlot/1"]);
    connect(&later, &current).await;
    connect(&current, &later).await;

    speak(&["peerlot/2"]);
    let both = (LinkError::NoCommonVersion, LinkError::NoCommonVersion);
    assert_eq!(failure(&later, &current).await, both);
}

#[tokio::test]
async fn a_dropped_dial_leaves_nothing_running() {
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let a = bind(member(1));
    tokio::select! {
        _ = a.dial(silent.local_addr().unwrap(), None) => panic!("nobody answers there"),
        () = until(|| a.traffic().0 > 0) => {}
    }
    until(|| a.shared.quic.open_connections() == 0).await;
}

#[tokio::test]
async fn two_hundred_nodes_on_one_address_all_get_in() {
    let seed = bind(member(0));
    let mut dials = tokio::task::JoinSet::new();
    for node in 1..=200 {
        let (endpoint, address) = (bind(member(node)), seed.local_addr());
        // Where the kernel grants only a small buffer, some first attempts drown in the burst.
        dials.spawn(async move {
            let mut links = Vec::new();
            loop {
                links.extend(endpoint.dial(address, None).await);
                tokio::time::sleep(DIAL_TIMEOUT).await;
            }
        });
    }
    let deadline = tokio::time::Instant::now() + 6 * DIAL_TIMEOUT;
    let mut admitted = std::collections::HashSet::new();
    while admitted.len() < 200 {
        let arrival = timeout_at(deadline, seed.accept()).await.unwrap();
        admitted.extend(arrival.unwrap().map(|link| link.certificate().node()));
    }
    assert_eq!(admitted, (1..=200).map(id).collect());
}

#[tokio::test]
async fn a_stranger_that_keeps_trying_is_turned_away_and_a_member_still_gets_in() {
    let (seed, stranger) = (bind(member(1)), bind(valid_between(9, 2, 0, u64::MAX)));
    let busy = LinkError::Closed(CloseReason::Busy);
    let mut attempts = 0;
    while stranger.dial(seed.local_addr(), None).await.unwrap_err() != busy {
        seed.accept().await.unwrap().unwrap_err();
        attempts += 1;
        assert!(attempts < 1000);
    }
    assert!(seed.overload_refusals() > 0);
    connect(&bind(member(3)), &seed).await;
}

#[tokio::test]
async fn junk_and_empty_packets_do_no_harm() {
    let (a, b) = (bind(member(1)), bind(member(2)));
    let junk = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for length in [0, 1, 0, 21, 1200, 1201, 60_000] {
        for first in [0x00, 0x40, 0xc0] {
            junk.send_to(&vec![first; length], b.local_addr()).unwrap();
        }
    }
    connect(&a, &b).await;
}
