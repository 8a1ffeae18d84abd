//! The bias alarm on streams of independent ids. The lab tries it on gossip.

use peerlot_sketch::BiasAlarm;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

struct Listener {
    alarm: BiasAlarm,
    rng: StdRng,
}

impl Listener {
    fn new(memory: usize) -> Self {
        let mut rng = StdRng::seed_from_u64(1);
        let alarm = BiasAlarm::new(memory, &mut rng);
        Self { alarm, rng }
    }

    /// Hears `panes` panes of replies, and says whether the alarm was up after each.
    fn hear(&mut self, panes: usize, mut draw: impl FnMut(&mut StdRng) -> u64) -> Vec<bool> {
        let mut pane = |_| {
            while !self.alarm.hear((0..32).map(|_| draw(&mut self.rng))) {}
            self.alarm.is_raised()
        };
        (0..panes).map(&mut pane).collect()
    }
}

/// Ids below `loud` take `share` of the stream.
fn slanted(population: u64, loud: u64, share: f64) -> impl Fn(&mut StdRng) -> u64 {
    move |rng| match rng.random_bool(share) {
        true => rng.random_range(0..loud),
        false => rng.random_range(loud..population),
    }
}

#[test]
fn skew_that_comes_by_chance_shows_as_divergence_and_raises_nothing() {
    let mut listener = Listener::new(128);
    let raised = listener.hear(12, |rng| rng.random_range(0..10_000));
    assert_eq!(raised, [false; 12]);
    assert!(listener.alarm.divergence_bits() > 0.05);
    assert!(listener.alarm.state_bytes() <= 128 * 1024);
}

#[test]
fn a_doubled_share_raises_the_alarm_within_two_windows_and_it_clears_afterwards() {
    for population in [10, 100, 1000, 10_000] {
        let mut listener = Listener::new(128);
        let raised = listener.hear(8, slanted(population, population / 10, 0.2));
        assert!(raised[7], "{population}: {raised:?}");
        let raised = listener.hear(4, |rng| rng.random_range(0..population));
        assert!(!raised[3], "{population}: {raised:?}");
    }
}

#[test]
fn one_loud_id_among_too_many_to_count_is_found_and_named_first() {
    let mut listener = Listener::new(128);
    assert!(listener.hear(5, slanted(30_000, 1, 0.005))[4]);
    assert_eq!(listener.alarm.over_represented()[0].0, 0);
    assert_eq!(listener.alarm.is_over_represented(0), Some(true));
}

#[test]
fn a_lead_that_fades_as_memories_turn_over_raises_nothing() {
    let memory = 1024;
    let mut heard = 0.0;
    // 800 members are joined by 3,200, whose share catches up over 3 rounds a slot.
    let raised = Listener::new(memory).hear(8, |rng| {
        heard += 1.0;
        let lead = f64::exp(-heard / 32.0 / (3.0 * memory as f64));
        slanted(4000, 800, 0.2 + 0.8 * lead)(rng)
    });
    assert_eq!(raised, [false; 8]);
}

#[test]
fn a_mass_death_while_a_lead_is_fading_raises_nothing() {
    // A pane is about 7,000 ids here, so the deaths fall all over the fourth one.
    for deaths_at in (22_000..28_000).step_by(1000) {
        let mut heard = 0;
        let raised = Listener::new(128).hear(6, |rng| {
            heard += 1;
            let lead = f64::exp(-f64::from(heard) / 32.0 / 450.0);
            let alive = if heard < deaths_at { 1000 } else { 300 };
            slanted(alive, 100, 100.0 / alive as f64 + 0.4 * lead)(rng)
        });
        assert_eq!(raised, [false; 6], "{deaths_at}");
    }
}

#[test]
fn a_sample_thinned_for_a_large_cluster_widens_again_when_it_shrinks() {
    let mut listener = Listener::new(128);
    listener.hear(2, |rng| rng.random_range(0..30_000));
    listener.hear(4, |rng| rng.random_range(0..50));
    assert!((0..50).all(|id| listener.alarm.is_over_represented(id).is_some()));
}

#[test]
fn a_divergence_shows_before_the_first_pane_ends() {
    let mut alarm = Listener::new(128).alarm;
    alarm.hear([1, 1, 1, 2]);
    assert!((alarm.divergence_bits() - 0.1887).abs() < 1e-4);
}

#[test]
fn a_stream_of_one_id_or_of_empty_messages_raises_nothing() {
    let mut listener = Listener::new(0);
    assert!(!listener.alarm.hear([]));
    assert_eq!(listener.hear(6, |_| 7), [false; 6]);
}
