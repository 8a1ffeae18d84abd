//! Who may renew, and when.

use super::*;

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
