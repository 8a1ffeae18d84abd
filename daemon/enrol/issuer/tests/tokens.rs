//! What a token grants, and its bound.

use super::*;

#[test]
fn by_default_a_token_works_once_for_an_hour() {
    let mut bench = Bench::new();
    let (first, second) = (bench.token_for(0, 0), bench.token_for(0, 0));
    bench.pass(3600);
    bench.enrol(&first, 1).unwrap();
    assert_eq!(bench.enrol(&first, 2), Err(Refusal::TokenUsedUp));
    bench.pass(1);
    assert_eq!(bench.enrol(&second, 2), Err(Refusal::TokenExpired));
    let mut guess = second;
    guess.secret.0[0] ^= 1;
    assert_eq!(bench.enrol(&guess, 2), Err(Refusal::UnknownToken));
}

#[test]
fn a_retry_after_a_lost_answer_and_a_crash_costs_no_second_use() {
    let mut bench = Bench::new();
    let token = bench.token_for(2, 0);
    let lost = bench.enrol(&token, 1).unwrap();
    bench.restart();
    assert_eq!(bench.enrol(&token, 1), Ok(lost));
    bench.enrol(&token, 2).unwrap();
    assert_eq!(bench.enrol(&token, 3), Err(Refusal::TokenUsedUp));
}

#[test]
fn what_cannot_be_recorded_is_not_granted_and_costs_neither_a_use_nor_the_name() {
    for folder in ["tokens", "issued"] {
        let mut bench = Bench::new();
        let token = bench.token_for(2, 0);
        bench.enrol(&token, 1).unwrap();
        // Root can write anywhere, but not inside a file.
        fs::rename(bench.path(folder), bench.path("aside")).unwrap();
        fs::write(bench.path(folder), "").unwrap();
        assert_eq!(
            bench.enrol_as(&token, 2, "web", false),
            Err(Refusal::CannotRecord)
        );
        assert!(
            bench
                .issuer()
                .report
                .error
                .as_ref()
                .unwrap()
                .contains(folder)
        );

        fs::remove_file(bench.path(folder)).unwrap();
        fs::rename(bench.path("aside"), bench.path(folder)).unwrap();
        bench.pass(1);
        assert_eq!(bench.issuer().report.error, None);
        bench.enrol_as(&token, 3, "web", false).unwrap();
        assert_eq!(bench.enrol(&token, 4), Err(Refusal::TokenUsedUp));
    }
}

#[test]
fn a_token_takes_over_no_name_and_no_fixed_tags() {
    let mut bench = Bench::new();
    let tags = Tags::from([("role".into(), "db".into())]);
    let (fixing, plain) = (
        bench.token(CreateTokenRequest {
            tags: tags.clone(),
            ..Default::default()
        }),
        bench.token_for(9, 0),
    );
    assert_eq!(
        *bench
            .enrol_as(&fixing, 1, "db", false)
            .unwrap()
            .certificate
            .tags(),
        tags
    );
    let stranger = bench
        .signed_elsewhere(&AuthorityKey::from_seed([9; 32]), 9)
        .certificate;
    bench.host.peers = Arc::new(move || vec![stranger.clone()]);
    bench.restart();

    bench.pass(LIFE - 1);
    for name in ["db", "DB", "offline"] {
        assert_eq!(
            bench.enrol_as(&plain, 2, name, false),
            Err(Refusal::NameTaken)
        );
    }
    bench.pass(GRACE);
    let other = bench.enrol_as(&plain, 2, "db", true).unwrap().certificate;
    assert_eq!(
        (other.name(), other.tags().len()),
        (&*format!("db-{}", id(2).short()), 0)
    );
    bench.pass(1);
    assert!(
        bench
            .enrol_as(&plain, 3, "db", false)
            .unwrap()
            .certificate
            .tags()
            .is_empty()
    );
}

#[test]
fn a_replacement_gets_the_name_and_fixed_tags_of_a_node_that_is_revoked() {
    let mut bench = Bench::new();
    let tags = Tags::from([("role".into(), "db".into())]);
    let token = bench.token(CreateTokenRequest {
        tags: tags.clone(),
        uses: 2,
        ..Default::default()
    });
    let old = bench.enrol_as(&token, 1, "db", false).unwrap();
    let replace = CreateTokenRequest {
        replace: "db".into(),
        ..Default::default()
    };
    let (mislaid, replacing) = (bench.token(replace.clone()), bench.token(replace));

    assert_eq!(bench.issuer().to_spread[0].node(), id(1));
    assert_eq!(bench.renew(&old), Err(Refusal::KeyRevoked));
    assert_eq!(
        bench.enrol_as(&token, 2, "db", false),
        Err(Refusal::NameTaken)
    );
    assert_eq!(bench.enrol(&mislaid, 2), Err(Refusal::TokenRevoked));
    assert_eq!(bench.enrol(&replacing, 2), Err(Refusal::NameFixed));
    let new = bench
        .enrol_as(&replacing, 2, "host", true)
        .unwrap()
        .certificate;
    assert_eq!((new.name(), new.tags()), ("db", &tags));
}

#[test]
fn a_returning_key_loses_no_use_to_a_crash_between_paying_and_signing() {
    // With a certificate that is still valid, and with one past the grace.
    for away in [1, LIFE + GRACE] {
        let mut bench = Bench::new();
        let key = bench.issuer().ca.key.clone();
        let old = bench.signed_elsewhere(&key, 1);
        bench.renew(&old).unwrap();
        bench.pass(away);
        let (token, other) = (bench.token_for(1, 1), bench.token_for(1, 0));
        bench.enrol(&other, 2).unwrap();
        bench.enrol(&token, 1).unwrap();
        // The disk as it was before the second write.
        bench.issuer().ca.record(&old.certificate).unwrap();
        bench.restart();
        bench.pass(1);

        let new = bench.enrol(&token, 1).unwrap().certificate;
        assert_eq!((new.name(), new.tags().len()), ("n1", 0));
        assert_eq!(
            bench
                .enrol_as(&token, 1, "other", false)
                .unwrap()
                .certificate,
            new
        );
        assert_eq!(bench.issuer().ledger.find(&token.secret).unwrap().used, 1);
        assert_eq!(bench.enrol(&token, 3), Err(Refusal::TokenUsedUp));
    }
}

#[test]
fn another_nodes_id_is_no_name() {
    let mut bench = Bench::new();
    let token = bench.token_for(2, 0);
    bench.enrol(&token, 1).unwrap();
    for name in [id(1).to_string(), id(1).short().to_uppercase()] {
        assert_eq!(
            bench.enrol_as(&token, 2, &name, false),
            Err(Refusal::NameTaken)
        );
    }
    // As a container's host name is.
    bench.enrol_as(&token, 2, "0123456789ab", false).unwrap();
}

#[test]
fn revoking_a_token_leaves_its_nodes_unless_asked() {
    let mut bench = Bench::new();
    let token = bench.token_for(2, 0);
    let (held, now) = (bench.enrol(&token, 1).unwrap(), bench.now);
    for nodes in [false, true] {
        let request = RevokeTokenRequest {
            token: token.reveal(),
            nodes,
        };
        bench.issuer().revoke_token(&request, now).unwrap();
        bench.restart();
        assert_eq!(bench.enrol(&token, 2), Err(Refusal::TokenRevoked));
        assert_eq!(
            bench.renew(&held).err(),
            nodes.then_some(Refusal::KeyRevoked)
        );
    }
}

#[test]
fn a_lapsed_node_that_returns_by_another_token_leaves_the_first() {
    let mut bench = Bench::new();
    let (first, second) = (bench.token_for(0, 1), bench.token_for(0, 1));
    bench.enrol(&first, 1).unwrap();
    bench.pass(LIFE);
    bench.enrol(&first, 2).unwrap();
    let returned = bench.enrol(&second, 1).unwrap();
    assert_eq!(bench.enrol(&first, 1), Err(Refusal::TokenFull));

    // The first token stays full, and has no more say over this node.
    bench.pass(LIFE);
    bench.enrol(&first, 3).unwrap();
    bench.renew(&returned).unwrap();
}
