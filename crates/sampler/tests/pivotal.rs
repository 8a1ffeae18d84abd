//! The pivotal family, judged by the samples that it draws.

use std::rc::Rc;

use peerlot_sampler::pivotal::{
    Error, Method, Sampler, Step, Unit, Window, hajek_mean, horvitz_thompson_total,
    inclusion_probabilities,
};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

const TRIALS: usize = 12_500;
/// Adds up to 5, with an impossible unit and a certain one.
const UNEQUAL: [f64; 12] = [
    0.1, 0.07, 0.9, 0.0, 0.33, 1.0, 0.5, 0.25, 0.99, 0.01, 0.6, 0.25,
];

fn rng() -> SmallRng {
    SmallRng::seed_from_u64(1)
}

fn methods() -> Vec<Method> {
    let mut methods = vec![
        Method::RandomPivotal,
        Method::OrderedPivotal,
        Method::Fuller,
    ];
    for step in [
        Step::Brewer,
        Step::ComplementaryBrewer,
        Step::RandomDirection,
    ] {
        for r in [3, 5, 20] {
            methods.push(Method::Multivotal { step, r });
            methods.push(Method::GeneralisedFuller { step, r });
        }
    }
    methods
}

fn sliding_methods() -> impl Iterator<Item = Method> {
    methods()
        .into_iter()
        .filter(|&m| m != Method::RandomPivotal)
}

fn items<T>(sample: Vec<Unit<T>>) -> Vec<T> {
    sample.into_iter().map(|unit| unit.item).collect()
}

/// Draws from groups of `group` consecutive units.
fn draw_groups(method: Method, chances: &[f64], group: usize, rng: &mut SmallRng) -> Vec<usize> {
    let mut sampler = Sampler::new(method).unwrap();
    for (index, &chance) in chances.iter().enumerate() {
        if index % group == 0 {
            sampler.end_group(rng);
        }
        sampler.push(index, chance, rng).unwrap();
    }
    items(sampler.finish(rng))
}

fn draw(method: Method, chances: &[f64], rng: &mut SmallRng) -> Vec<usize> {
    draw_groups(method, chances, usize::MAX, rng)
}

/// Allows 5 standard deviations, since these tests make about a thousand such comparisons. That is
/// none at all for a probability of 0 or 1.
fn assert_included_as(chances: &[f64], method: Method, mut draw: impl FnMut() -> Vec<usize>) {
    let mut hits = vec![0.0; chances.len()];
    for index in (0..TRIALS).flat_map(|_| draw()) {
        hits[index] += 1.0;
    }
    for (hits, chance) in hits.into_iter().zip(chances) {
        let share = hits / TRIALS as f64;
        let allowed = 5.0 * (chance * (1.0 - chance) / TRIALS as f64).sqrt();
        assert!(
            (share - chance).abs() <= allowed,
            "{method:?}: {share} for {chance}"
        );
    }
}

#[test]
fn every_method_keeps_inclusion_probabilities_and_the_exact_size() {
    let rng = &mut rng();
    for method in methods() {
        for (chances, size) in [(&UNEQUAL[..], 5), (&[0.1, 0.9], 1), (&[0.2; 10], 2)] {
            assert_included_as(chances, method, || {
                let sample = draw(method, chances, rng);
                assert_eq!(sample.len(), size, "{method:?}");
                sample
            });
        }
    }
}

#[test]
fn a_fractional_total_is_rounded_at_random() {
    let (rng, chances) = (&mut rng(), [0.3, 0.8, 0.2, 0.4]);
    for method in methods() {
        assert_included_as(&chances, method, || {
            let sample = draw(method, &chances, rng);
            assert!((1..=2).contains(&sample.len()), "{method:?}");
            sample
        });
    }
}

#[test]
fn a_group_gets_its_share_rounded_and_its_units_keep_their_probabilities() {
    let rng = &mut rng();
    for method in methods() {
        assert_included_as(&UNEQUAL, method, || {
            let sample = draw_groups(method, &UNEQUAL, 3, rng);
            assert_eq!(sample.len(), 5, "{method:?}");
            for (group, chances) in UNEQUAL.chunks(3).enumerate() {
                let got = sample.iter().filter(|&index| index / 3 == group).count();
                let due: f64 = chances.iter().sum();
                assert!((got as f64 - due).abs() < 1.0, "{method:?}: {sample:?}");
            }
            sample
        });
    }
}

#[test]
fn rounding_errors_never_change_the_size() {
    let rng = &mut rng();
    let even = inclusion_probabilities(&vec![1.0; 30_011], 9_999).unwrap();
    for method in methods() {
        assert_eq!(draw(method, &even, rng).len(), 9_999, "{method:?}");
        for _ in 0..200 {
            let orders = [1.0, 15.0, 300.0][rng.random_range(0..3)];
            let weight = |_| 10f64.powf(rng.random_range(-orders..orders));
            let weights: Vec<_> = (0..40).map(weight).collect();
            let size = rng.random_range(0..=40);
            let chances = inclusion_probabilities(&weights, size).unwrap();
            assert_eq!(draw(method, &chances, rng).len(), size, "{method:?}");
        }
    }
}

#[test]
fn neighbours_meet_never_in_ordered_pivotal_and_more_often_as_r_grows() {
    let rng = &mut rng();
    let step = Step::RandomDirection;
    let together = [
        Method::OrderedPivotal,
        Method::Fuller,
        Method::GeneralisedFuller { step, r: 4 },
        Method::GeneralisedFuller { step, r: 12 },
    ]
    .map(|method| {
        let samples = (0..5 * TRIALS).map(|_| draw(method, &[0.25; 20], rng));
        samples
            .filter(|s| s.contains(&9) && s.contains(&10))
            .count()
    });
    assert_eq!(together[0], 0);
    assert!(together.is_sorted_by(|a, b| a < b), "{together:?}");
}

#[test]
fn what_a_capped_weight_cannot_take_goes_to_the_others() {
    let (huge, tiny) = (f64::MAX, 5e-324);
    for (weights, size, expected) in [
        (&[1.0, 3.0, 0.0][..], 1, &[0.25, 0.75, 0.0][..]),
        (&[100.0, 10.0, 1.0, 3.0], 3, &[1.0, 1.0, 0.25, 0.75]),
        (&[2.0, 0.0, 1.0], 9, &[1.0, 0.0, 1.0]),
        (&[0.0, 0.0], 1, &[0.0, 0.0]),
        (&[huge, huge], 1, &[0.5, 0.5]),
        (&[huge, tiny, tiny], 2, &[1.0, 0.5, 0.5]),
        (&[], 3, &[]),
    ] {
        assert_eq!(inclusion_probabilities(weights, size).unwrap(), expected);
    }
}

#[test]
fn senseless_arguments_are_refused() {
    let mut sampler = Sampler::new(Method::Fuller).unwrap();
    for bad in [-0.5, f64::NAN, f64::INFINITY] {
        let weighed = inclusion_probabilities(&[1.0, bad], 1);
        assert!(matches!(weighed, Err(Error::Weight(_))));
        let pushed = sampler.push((), bad, &mut rng());
        assert!(matches!(pushed, Err(Error::Probability(_))));
    }
    assert!(sampler.finish(&mut rng()).is_empty());
    let step = Step::Brewer;
    let lonely = Sampler::<()>::new(Method::Multivotal { step, r: 1 });
    assert_eq!(lonely.unwrap_err(), Error::TooFewRivals(1));
    let shuffled = Window::<()>::new(9, Method::RandomPivotal);
    assert_eq!(shuffled.unwrap_err(), Error::CannotSlide);
}

#[test]
fn a_window_includes_recent_units_by_their_probability_and_old_ones_never() {
    let rng = &mut rng();
    let mut expected = UNEQUAL;
    expected[..5].fill(0.0);
    for method in sliding_methods() {
        assert_included_as(&expected, method, || {
            let mut window = Window::new(7, method).unwrap();
            for (index, chance) in UNEQUAL.into_iter().enumerate() {
                window.push(index, chance, rng).unwrap();
            }
            items(window.sample(rng))
        });
    }
}

#[test]
fn a_window_holds_little_more_than_its_sample() {
    let rng = &mut rng();
    for method in sliding_methods() {
        let held = Rc::new(());
        let mut window = Window::new(1000, method).unwrap();
        for _ in 0..20_000 {
            window.push(Rc::clone(&held), 0.05, rng).unwrap();
            assert!(Rc::strong_count(&held) <= 50 + 3 * 20, "{method:?}");
        }
        assert_eq!(window.covered(), 1000);
        assert!(window.sample(rng).len().abs_diff(50) < 10, "{method:?}");
    }
}

#[test]
fn the_union_of_windows_at_different_rates_estimates_all_their_streams() {
    let rng = &mut rng();
    let (mut covering, mut sum_of_means) = (0, 0.0);
    for _ in 0..200 {
        let mut union = Vec::new();
        // 3,000 units of which a tenth are marked, and 1,000 of which half are: a fifth in all.
        for (length, rate, marked) in [(3000, 0.03, 0.1), (1000, 0.2, 0.5)] {
            let mut window = Window::new(length, Method::Fuller).unwrap();
            for _ in 0..length + 500 {
                window.push(rng.random_bool(marked), rate, rng).unwrap();
            }
            union.extend(window.sample(rng));
        }
        let size = horvitz_thompson_total(&union, |_| 1.0).value;
        assert!((size - 4000.0).abs() < 80.0, "{size}");
        let share = hajek_mean(&union, |&marked| f64::from(marked)).unwrap();
        covering += usize::from((share.value - 0.2).abs() < 2.0 * share.standard_error);
        sum_of_means += share.value;
    }
    assert!((sum_of_means / 200.0 - 0.2).abs() < 0.006, "{sum_of_means}");
    assert!((178..200).contains(&covering), "{covering}");
    assert_eq!(hajek_mean::<f64>(&[], |&value| value), None);
}
