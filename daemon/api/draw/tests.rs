use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use tonic::Code;

use super::*;
use crate::api::limits::{MAX_EXCLUDED, MAX_TAGS, MAX_WEIGHTS};
use crate::api::testing::{certified_record, offering, record, tags};

fn snapshot(records: &[Arc<Record>]) -> Arc<Peers> {
    let records = records.to_vec();
    Arc::new(Peers {
        version: 1,
        records,
        ..Peers::default()
    })
}

fn answer(
    records: &[Arc<Record>],
    request: GetPeersRequest,
    rng: &mut StdRng,
) -> Result<GetPeersResponse, Status> {
    Draws::default().answer(&snapshot(records), request, rng)
}

/// Twelve peers, of which the even ones are in zone a.
fn cluster() -> Vec<Arc<Record>> {
    let zone = |n: u8| if n.is_multiple_of(2) { "a" } else { "b" };
    (0..12).map(|n| record(n, &[("zone", zone(n))])).collect()
}

fn request(count: u32) -> GetPeersRequest {
    GetPeersRequest {
        count: Some(count),
        ..Default::default()
    }
}

fn names(records: &[Arc<Record>], request: GetPeersRequest, rng: &mut StdRng) -> Vec<String> {
    let peers = answer(records, request, rng).unwrap().peers;
    peers.into_iter().map(|peer| peer.name).collect()
}

#[test]
fn a_draw_has_as_many_distinct_peers_as_asked_or_as_there_are() {
    let (records, mut rng) = (cluster(), StdRng::seed_from_u64(1));
    for (request, expected) in [
        (GetPeersRequest::default(), 1),
        (request(5), 5),
        (request(MAX_COUNT), 12),
    ] {
        let drawn = names(&records, request, &mut rng);
        assert_eq!(drawn.len(), expected);
        assert_eq!(BTreeSet::from_iter(drawn).len(), expected);
    }
    assert!(names(&[], request(3), &mut rng).is_empty());
}

#[test]
fn every_ordered_pair_of_matching_peers_is_equally_likely() {
    let (records, mut rng) = (cluster(), StdRng::seed_from_u64(2));
    let filtered = GetPeersRequest {
        tags: tags(&[("zone", "a")]),
        exclude_ids: vec![records[0].id().to_string()],
        ..request(2)
    };
    let five_even: Vec<_> = records.iter().skip(2).step_by(2).cloned().collect();

    for (held, request) in [(&records, filtered), (&five_even, request(2))] {
        let mut pairs = BTreeMap::<_, f64>::new();
        for _ in 0..4000 {
            *pairs
                .entry(names(held, request.clone(), &mut rng))
                .or_default() += 1.0;
        }
        let allowed = |name: &String| five_even.iter().any(|record| record.name() == name);
        assert!(pairs.keys().flatten().all(allowed));
        assert_eq!(pairs.len(), 20);
        // With 19 degrees of freedom, chance exceeds 43.8 once in 1,000.
        let chi_square: f64 = pairs.values().map(|n| (n - 200.0).powi(2) / 200.0).sum();
        assert!(chi_square < 43.8, "{chi_square}");
    }
}

#[test]
fn absurd_requests_are_invalid_arguments_with_short_messages() {
    let id = cluster()[0].id().to_string();
    let excluding = |exclude_ids| GetPeersRequest {
        exclude_ids,
        ..request(1)
    };
    let tagged = |tags| GetPeersRequest { tags, ..request(1) };
    let hex = |n: usize| format!("{n:064x}");
    let multivotal = changed(request(1), |r| r.set_method(DrawMethod::Multivotal));
    let many_tags = (0..=MAX_TAGS).map(|n| (n.to_string(), String::new()));
    for request in [
        request(0),
        request(MAX_COUNT + 1),
        excluding(vec![id[..8].to_owned()]),
        excluding(vec!["é".repeat(50_000)]),
        excluding(vec![id; MAX_EXCLUDED + 1]),
        tagged(tags(&[("", "a")])),
        tagged(many_tags.collect()),
        changed(request(1), |r| r.weight_cap = Some(1.0)),
        changed(request(1), |r| r.default_weight = 1.0),
        changed(weighted(1), |r| r.weight_cap = Some(0.0)),
        changed(weighted(1), |r| r.weight_cap = Some(f64::NAN)),
        changed(weighted(1), |r| r.default_weight = -1e300),
        changed(weighted(1), |r| r.weights = [("x".into(), 1.0)].into()),
        changed(weighted(1), |r| r.weights = [(hex(1), f64::NAN)].into()),
        changed(weighted(1), |r| {
            r.weights = [(hex(1), f64::INFINITY)].into()
        }),
        changed(weighted(1), |r| {
            r.weights = (0..=MAX_WEIGHTS).map(|n| (hex(n), 1.0)).collect()
        }),
        changed(weighted(1), |r| r.method = 99),
        changed(weighted(1), |r| r.r = Some(3)),
        changed(multivotal.clone(), |r| r.step = -1),
        changed(multivotal.clone(), |r| r.r = Some(1)),
        changed(multivotal, |r| r.r = Some(MAX_R + 1)),
    ] {
        let status = answer(&[], request, &mut StdRng::seed_from_u64(3)).unwrap_err();
        assert_eq!(status.code(), Code::InvalidArgument);
        assert!(status.message().len() < 300);
    }
}

fn changed(
    mut request: GetPeersRequest,
    change: impl FnOnce(&mut GetPeersRequest),
) -> GetPeersRequest {
    change(&mut request);
    request
}

fn weighted(count: u32) -> GetPeersRequest {
    changed(request(count), |r| r.weight_tag = "w".into())
}

fn declaring(weights: &[&str]) -> Vec<Arc<Record>> {
    (0..)
        .zip(weights)
        .map(|(n, weight)| record(n, &[("w", weight)]))
        .collect()
}

/// Checks each peer's inclusion probability, both as stated and as drawn, and returns the answers.
#[track_caller]
fn assert_chances(
    records: &[Arc<Record>],
    request: GetPeersRequest,
    expected: &[f64],
) -> Vec<GetPeersResponse> {
    const TRIALS: usize = 2000;
    let (draws, peers, rng) = (
        Draws::default(),
        snapshot(records),
        &mut StdRng::seed_from_u64(4),
    );
    let answers: Vec<_> = (0..TRIALS)
        .map(|_| draws.answer(&peers, request.clone(), rng).unwrap())
        .collect();
    let mut shares = vec![0.0; records.len()];
    for answer in &answers {
        assert_eq!(
            answer.peers.len() as f64,
            expected.iter().sum::<f64>().round()
        );
        assert_eq!(answer.peers.len(), answer.inclusion_probabilities.len());
        for (peer, stated) in answer.peers.iter().zip(&answer.inclusion_probabilities) {
            let index = records.iter().position(|r| r.name() == peer.name).unwrap();
            assert!((stated - expected[index]).abs() < 1e-9, "{index}: {stated}");
            shares[index] += 1.0 / TRIALS as f64;
        }
    }
    for (share, chance) in shares.iter().zip(expected) {
        let allowed = 4.5 * (chance * (1.0 - chance) / TRIALS as f64).sqrt() + 1e-9;
        assert!((share - chance).abs() < allowed, "{shares:?}");
    }
    answers
}

fn weighing(answers: &[GetPeersResponse]) -> (Option<f64>, u32, u32) {
    let weighing = answers[0].weighing.unwrap();
    (weighing.cap, weighing.capped, weighing.unweighted)
}

#[test]
fn a_uniform_draw_states_the_chance_among_the_matching_peers() {
    let in_a = changed(request(3), |r| r.tags = tags(&[("zone", "a")]));
    let answers = assert_chances(&cluster(), in_a, &[0.5, 0.0].repeat(6));
    assert_eq!(answers[0].weighing, None);
}

#[test]
fn honest_weights_count_in_proportion_up_to_certainty() {
    let records = declaring(&["1", " 2 ", "4.0", "3e0", "10"]);
    let answers = assert_chances(&records, weighted(1), &[0.05, 0.1, 0.2, 0.15, 0.5]);
    assert_eq!(weighing(&answers), (Some(12.0), 0, 0));
    assert_chances(&records, weighted(3), &[0.2, 0.4, 0.8, 0.6, 1.0]);
}

#[test]
fn a_liar_counts_for_four_medians_unless_the_caller_sets_a_cap() {
    let records = declaring(&["1", "1", "2", "1e12"]);
    let answers = assert_chances(&records, weighted(1), &[0.125, 0.125, 0.25, 0.5]);
    assert_eq!(weighing(&answers), (Some(4.0), 1, 0));
    let capped = |cap| changed(weighted(1), |r| r.weight_cap = Some(cap));
    assert_chances(&records, capped(1.0), &[0.25; 4]);
    assert_chances(&records, capped(f64::INFINITY), &[0.0, 0.0, 0.0, 1.0]);
}

#[test]
fn a_certified_weight_overrides_the_nodes_own_and_is_believed() {
    let mut records = declaring(&["1", "1"]);
    records.push(certified_record(2, &[("w", "2")], &[("w", "1e12")]));
    records.push(certified_record(3, &[("w", "6")], &[]));
    assert_chances(&records, weighted(1), &[0.1, 0.1, 0.2, 0.6]);
    let certified = |request| changed(request, |r| r.certified_only = true);
    let answers = assert_chances(&records, certified(weighted(1)), &[0.0, 0.0, 0.25, 0.75]);
    assert_eq!(weighing(&answers), (None, 0, 2));
    let declared_filter = changed(request(1), |r| r.tags = tags(&[("w", "1")]));
    assert_chances(&records, certified(declared_filter), &[0.0; 4]);
}

#[test]
fn the_callers_weights_override_tags_and_are_believed() {
    let records = declaring(&["1", "1", "1e12"]);
    let own =
        [(0, 9.0), (2, 0.0)].map(|(n, weight): (usize, _)| (records[n].id().to_string(), weight));
    let with_own = |request| changed(request, |r| r.weights = own.clone().into());
    assert_chances(&records, with_own(weighted(1)), &[0.9, 0.1, 0.0]);
    assert_chances(&records, with_own(request(2)), &[1.0, 0.0, 0.0]);
}

#[test]
fn a_peer_with_a_bad_weight_is_left_out_or_given_the_default() {
    let mut records = declaring(&["1", "0", "-1", "NaN", "inf", "1e999", "big", "", "1,5"]);
    records.push(record(9, &[]));
    let mut expected = [0.0; 10];
    expected[0] = 1.0;
    let answers = assert_chances(&records, weighted(3), &expected);
    assert_eq!(weighing(&answers), (Some(4.0), 0, 8));
    assert_chances(&records[1..], weighted(3), &expected[1..]);

    expected = [0.1; 10];
    (expected[0], expected[1]) = (0.2, 0.0);
    assert_chances(
        &records,
        changed(weighted(1), |r| r.default_weight = 0.5),
        &expected,
    );
}

#[test]
fn weights_whose_sum_overflows_still_draw() {
    assert_chances(
        &declaring(&["1.5e308", "1.5e308", "1e-320"]),
        weighted(1),
        &[0.5, 0.5, 0.0],
    );
}

#[test]
fn every_method_gives_each_zone_its_share_and_an_invented_zone_no_more() {
    let zones = ["a", "b", "c", "a", "b", "a", "c", "a", "b", "a", "mine"];
    let peer = |(n, zone)| record(n, &[("zone", zone), ("w", ["1", "3"][usize::from(n % 2)])]);
    let mut records: Vec<_> = (0..).zip(zones).map(peer).collect();
    records.push(record(11, &[("w", "3")]));
    let chances = [5.0 / 24.0, 15.0 / 24.0].repeat(6);
    let zone_of = |tags: &BTreeMap<String, String>| tags.get("zone").cloned();

    for method in 0..=DrawMethod::GeneralisedFuller as i32 {
        let spread = changed(weighted(5), |r| {
            (r.spread_tag, r.method) = ("zone".into(), method)
        });
        for answer in assert_chances(&records, spread, &chances) {
            let mut surplus = BTreeMap::<_, f64>::new();
            for (record, chance) in records.iter().zip(&chances) {
                *surplus.entry(zone_of(record.tags())).or_default() -= chance;
            }
            for peer in &answer.peers {
                *surplus.entry(zone_of(&peer.tags)).or_default() += 1.0;
            }
            assert!(surplus.values().all(|s| s.abs() < 1.0), "{surplus:?}");
        }
    }
}

#[test]
fn the_method_and_r_decide_whether_neighbours_come_together() {
    let mut records = cluster();
    records.sort_by_key(|record| record.id());
    let first_two_meet = |method, r| {
        let request = changed(request(2), |request| {
            request.set_method(method);
            request.set_step(DrawStep::ComplementaryBrewer);
            request.r = Some(r);
        });
        let is_first =
            |peer: &peerlot_proto::v1::Peer| records[..2].iter().any(|r| r.name() == peer.name);
        let answers = assert_chances(&records, request, &[1.0 / 6.0; 12]);
        answers
            .iter()
            .any(|answer| answer.peers.iter().all(is_first))
    };
    assert!(!first_two_meet(DrawMethod::Multivotal, 2));
    assert!(first_two_meet(DrawMethod::Multivotal, 12));
    assert!(first_two_meet(DrawMethod::GeneralisedFuller, 2));
}

#[test]
fn a_draw_never_uses_the_tags_of_earlier_peers() {
    let (draws, rng) = (Draws::default(), &mut StdRng::seed_from_u64(5));
    for (weights, only) in [(&["0", "0", "1"][..], "node-2"), (&["1", "0"], "node-0")] {
        let answer = draws.answer(&snapshot(&declaring(weights)), weighted(3), rng);
        let [peer] = answer.unwrap().peers.try_into().unwrap();
        assert_eq!(peer.name, only);
    }
}

#[test]
fn a_pick_is_uniform_among_the_matching_peers() {
    let (records, rng) = (cluster(), &mut StdRng::seed_from_u64(6));
    let filter = Filter::new(tags(&[("zone", "a")]), &[records[0].id().to_string()]).unwrap();
    let mut counts = BTreeMap::<_, i32>::new();
    for _ in 0..5000 {
        *counts
            .entry(filter.pick(&records, rng).unwrap().name())
            .or_default() += 1;
    }
    assert!(
        counts.values().all(|count| (count - 1000).abs() < 120),
        "{counts:?}"
    );
    assert!(filter.pick(&records[..2], rng).is_none());
}

#[test]
fn a_service_narrows_a_draw_together_with_tags_weights_and_spread() {
    let web = [("web", 80)];
    let peers = snapshot(&[
        offering(1, &[], &[("zone", "a"), ("w", "1")], &web),
        offering(2, &[("peerlot.services", "web")], &[("zone", "b")], &web),
        offering(3, &[("peerlot.services", "db")], &[("w", "1")], &web),
        offering(4, &[], &[("zone", "a"), ("w", "1")], &[("db", 81)]),
    ]);
    // One cache for all, which must tell the services apart.
    let (draws, mut rng) = (Draws::default(), StdRng::seed_from_u64(1));
    let mut drawn = |service: &str, adjust: fn(&mut GetPeersRequest)| {
        let mut request = request(4);
        request.service = service.into();
        adjust(&mut request);
        let peers = draws.answer(&peers, request, &mut rng)?.peers;
        let line = |peer: &peerlot_proto::v1::Peer| format!("{} {}", peer.name, peer.endpoints[0]);
        Ok::<_, Status>(Vec::from_iter(BTreeSet::from_iter(peers.iter().map(line))))
    };
    let (one, two) = ("node-1 127.0.0.1:80", "node-2 127.0.0.1:80");
    assert_eq!(drawn("WEB", |_| {}).unwrap(), [one, two]);
    assert_eq!(drawn("db", |_| {}).unwrap(), ["node-4 127.0.0.1:81"]);
    assert!(drawn("mail", |_| {}).unwrap().is_empty());
    let in_zone = drawn("web", |it| it.tags = tags(&[("zone", "a")]));
    assert_eq!(in_zone.unwrap(), [one]);
    let weighted = drawn("web", |it| it.weight_tag = "w".into());
    assert_eq!(weighted.unwrap(), [one]);
    let spread = drawn("web", |it| it.spread_tag = "zone".into());
    assert_eq!(spread.unwrap(), [one, two]);
    assert_eq!(drawn("web", |it| it.certified_only = true).unwrap(), [two]);
    let refusal = drawn("a.b", |_| {}).unwrap_err();
    assert_eq!(refusal.code(), Code::InvalidArgument);
}

#[test]
fn a_weight_or_spread_tag_warns_only_if_peers_match_and_none_has_it() {
    let records = [record(1, &[("zone", "a")]), record(2, &[("size", "2")])];
    let warnings = |weight: &str, spread: &str, filter: &[(&str, &str)]| {
        let request = GetPeersRequest {
            weight_tag: weight.into(),
            spread_tag: spread.into(),
            tags: tags(filter),
            ..request(1)
        };
        let rng = &mut StdRng::seed_from_u64(1);
        answer(&records, request, rng).unwrap().warnings
    };
    assert!(warnings("size", "zone", &[]).is_empty());
    assert!(warnings("size", "rack", &[("zone", "b")]).is_empty());
    assert_eq!(
        warnings("", "zome", &[]),
        [r#"no matching peer has the tag "zome" to spread over"#]
    );
    assert_eq!(
        warnings("size", "zone", &[("zone", "a")]),
        [r#"no matching peer has the tag "size" to weigh by"#]
    );
}

#[test]
fn a_certified_draw_warns_if_a_service_is_offered_only_without_a_certificate() {
    let records = [
        offering(0, &[], &[], &[("web", 80), ("db", 81)]),
        offering(1, &[("peerlot.services", "db")], &[], &[("db", 81)]),
    ];
    let warnings = |service: &str| {
        let request = GetPeersRequest {
            service: service.to_owned(),
            certified_only: true,
            ..request(1)
        };
        let rng = &mut StdRng::seed_from_u64(1);
        answer(&records, request, rng).unwrap().warnings.concat()
    };
    assert!(warnings("web").contains("no certificate of theirs lists it"));
    assert_eq!([warnings("db"), warnings("mail")], ["", ""]);
}
