//! One pass over a stream: which units trade, and when.
//!
//! Ordered pivotal selects one unit from each stretch of mass 1, a stratum. Fuller's method moves
//! the strata by a random u: the first u of mass joins the end of the stream instead. The paper
//! gets the shift from a phantom unit whose fate is handed to the last undecided one, but the two
//! are not independent, and inclusion probabilities come out wrong (the test below). Here the head
//! of the stream really is held back, boiled down to a few units, so every step is a fair trade.

use rand::{Rng, RngExt};

use super::step::duel;
use super::{Error, Method, Step, Unit};

/// A mass this close to 0 or 1 is that number, give or take rounding.
const DECIDED: f64 = 1e-12;

#[derive(Clone, Debug)]
pub(super) struct Undecided<T> {
    pub unit: Unit<T>,
    pub mass: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Pass<T> {
    order: Order<T>,
    pool: Pool<T>,
}

#[derive(Clone, Debug)]
enum Order<T> {
    AsPushed,
    Shuffled(Vec<Undecided<T>>),
    /// `room` is the mass that the head still takes; it is drawn when the first unit comes.
    HeadLast {
        head: Pool<T>,
        room: Option<f64>,
    },
}

impl<T> Pass<T> {
    pub fn new(method: Method) -> Result<Self, Error> {
        let (step, r) = match method {
            Method::Multivotal { step, r } | Method::GeneralisedFuller { step, r } => (step, r),
            // Between two units, every step is the same duel.
            Method::OrderedPivotal | Method::RandomPivotal | Method::Fuller => (Step::Brewer, 2),
        };
        if r < 2 {
            return Err(Error::TooFewRivals(r));
        }
        let order = match method {
            Method::OrderedPivotal | Method::Multivotal { .. } => Order::AsPushed,
            Method::RandomPivotal => Order::Shuffled(Vec::new()),
            Method::Fuller | Method::GeneralisedFuller { .. } => Order::HeadLast {
                head: Pool::new(step, r),
                room: None,
            },
        };
        let pool = Pool::new(step, r);
        Ok(Self { order, pool })
    }

    #[inline]
    pub fn push(&mut self, mut unit: Undecided<T>, rng: &mut impl Rng, out: &mut Vec<Unit<T>>) {
        match &mut self.order {
            Order::AsPushed => {}
            Order::Shuffled(waiting) => return waiting.push(unit),
            // A certain unit competes with nobody, so it should not close the head.
            Order::HeadLast { .. } if is_decided(unit.mass) => {}
            Order::HeadLast { head, room } => {
                let room = room.get_or_insert_with(|| rng.random());
                if unit.mass <= *room {
                    *room -= unit.mass;
                    return head.push(unit, rng, out);
                }
                if *room > 0.0 {
                    head.top_up(std::mem::take(room), &mut unit, rng);
                }
            }
        }
        self.pool.push(unit, rng, out);
    }

    /// Trades until at most one unit is undecided, returns that one, and starts afresh.
    pub fn settle(&mut self, rng: &mut impl Rng, out: &mut Vec<Unit<T>>) -> Option<Undecided<T>> {
        match &mut self.order {
            Order::AsPushed => {}
            Order::Shuffled(waiting) => {
                while !waiting.is_empty() {
                    let unit = waiting.swap_remove(rng.random_range(..waiting.len()));
                    self.pool.push(unit, rng, out);
                }
            }
            Order::HeadLast { head, room } => {
                *room = None;
                for unit in head.units.drain(..) {
                    self.pool.push(unit, rng, out);
                }
            }
        }
        while self.pool.units.len() > 1 {
            self.pool.trade(rng, out);
        }
        self.pool.units.pop()
    }
}

/// The undecided units, which trade whenever there are `r` of them.
#[derive(Clone, Debug)]
struct Pool<T> {
    step: Step,
    r: usize,
    units: Vec<Undecided<T>>,
    /// Scratch space for a step.
    masses: Vec<f64>,
}

impl<T> Pool<T> {
    fn new(step: Step, r: usize) -> Self {
        Self {
            step,
            r,
            units: Vec::new(),
            masses: Vec::new(),
        }
    }

    #[inline]
    fn push(&mut self, mut unit: Undecided<T>, rng: &mut impl Rng, out: &mut Vec<Unit<T>>) {
        // The usual duel, in which the winner takes all and stays undecided, needs no second slot.
        if let (2, [holder]) = (self.r, &mut self.units[..])
            && !is_decided(holder.mass + unit.mass)
        {
            unit.mass += holder.mass;
            if rng.random::<f64>() * unit.mass < holder.mass {
                holder.mass = unit.mass;
            } else {
                *holder = unit;
            }
        } else {
            self.seat(unit, rng, out);
        }
    }

    /// Kept apart so that `push` stays small enough to inline.
    #[inline(never)]
    fn seat(&mut self, unit: Undecided<T>, rng: &mut impl Rng, out: &mut Vec<Unit<T>>) {
        if is_decided(unit.mass) {
            return out.extend((unit.mass > 0.5).then_some(unit.unit));
        }
        self.units.push(unit);
        if self.units.len() == self.r {
            self.trade(rng, out);
        }
    }

    /// Decides at least one unit.
    fn trade(&mut self, rng: &mut impl Rng, out: &mut Vec<Unit<T>>) {
        self.masses.clear();
        self.masses.extend(self.units.iter().map(|unit| unit.mass));
        self.step.apply(&mut self.masses, rng);
        for (unit, &mass) in self.units.iter_mut().zip(&self.masses) {
            unit.mass = mass;
        }
        let decided = self.units.extract_if(.., |unit| is_decided(unit.mass));
        out.extend(decided.filter(|unit| unit.mass > 0.5).map(|unit| unit.unit));
    }

    /// Gains exactly `room` of mass from a unit too big for it, and leaves the rest in `crossing`.
    /// No fair trade does that when the unit is bigger than the prize; the border then falls short.
    fn top_up(&mut self, room: f64, crossing: &mut Undecided<T>, rng: &mut impl Rng) {
        if let Some(last) = self.units.last_mut()
            && crossing.mass < last.mass + room
        {
            let prize = last.mass + room;
            [last.mass, crossing.mass] = duel([last.mass, crossing.mass], prize, rng);
            if crossing.mass > last.mass {
                std::mem::swap(last, crossing);
            }
        }
    }
}

#[inline]
fn is_decided(mass: f64) -> bool {
    !(DECIDED..=1.0 - DECIDED).contains(&mass)
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    use super::*;

    /// The paper's Listing 1. Unit 0 is the phantom.
    fn fuller_as_printed(probabilities: &[f64], rng: &mut StdRng) -> Vec<usize> {
        let mut pass = Pass::new(Method::OrderedPivotal).unwrap();
        let mut selected = Vec::new();
        for (item, &probability) in [rng.random()].iter().chain(probabilities).enumerate() {
            let (unit, mass) = (Unit { item, probability }, probability);
            pass.push(Undecided { unit, mass }, rng, &mut selected);
        }
        let last = pass.settle(rng, &mut selected).unwrap().unit.item;
        let items = selected.iter().map(|unit| unit.item);
        items.map(|i| if i == 0 { last } else { i }).collect()
    }

    #[test]
    fn the_papers_phantom_unit_halves_a_probability_of_one_tenth() {
        let rng = &mut StdRng::seed_from_u64(1);
        let hits = (0..100_000).filter(|_| fuller_as_printed(&[0.1, 0.9], rng) == [1]);
        // Integrating over the phantom's mass gives 0.0520.
        let share = hits.count() as f64 / 100_000.0;
        assert!((share - 0.052).abs() < 0.003, "{share}");
    }
}
