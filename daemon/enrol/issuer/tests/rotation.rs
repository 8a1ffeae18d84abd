//! Changing the authority.

use super::*;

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
