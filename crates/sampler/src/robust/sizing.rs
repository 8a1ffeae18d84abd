//! How large a sample must be.

/// A parameter outside its range.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum SizingError {
    /// The error ε.
    #[error("epsilon must be above 0 and below 1, not {0}")]
    Epsilon(f64),
    /// The failure chance δ.
    #[error("delta must be above 0 and below 1, not {0}")]
    Delta(f64),
    /// A Bernoulli sampler's probability.
    #[error("a sampling rate must be from 0 to 1, not {0}")]
    Rate(f64),
}

/// The ranges whose densities a sample must preserve. Only their number matters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SetSystem {
    ln_ranges: f64,
}

impl SetSystem {
    /// Any `count` ranges: one for each id to find heavy hitters, one for each value for quantiles.
    pub fn with_ranges(count: u64) -> Self {
        let ln_ranges = libm::log(count.max(1) as f64);
        Self { ln_ranges }
    }

    /// The prefixes of the integers of `bits` bits, however many that is.
    pub fn prefixes_of_bits(bits: u64) -> Self {
        let ln_ranges = bits as f64 * std::f64::consts::LN_2;
        Self { ln_ranges }
    }
}

/// Every range's density is right to within ε, except with probability δ.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Guarantee {
    epsilon: f64,
    delta: f64,
}

impl Guarantee {
    /// A guarantee about the end of the stream.
    pub fn new(epsilon: f64, delta: f64) -> Result<Self, SizingError> {
        let is_proper = |value: f64| value > 0.0 && value < 1.0;
        if !is_proper(epsilon) {
            return Err(SizingError::Epsilon(epsilon));
        }
        if !is_proper(delta) {
            return Err(SizingError::Delta(delta));
        }
        Ok(Self { epsilon, delta })
    }

    /// The continuous form: the same guarantee after each of `steps` items at once.
    #[must_use]
    pub fn continuous(self, steps: u64) -> Self {
        let delta = self.delta / steps.max(1) as f64;
        Self { delta, ..self }
    }

    /// The reservoir that holds against an adaptive adversary: 2 (ln |R| + ln(2/δ)) / ε².
    pub fn reservoir_size(&self, system: SetSystem) -> usize {
        (2.0 * self.demand(system.ln_ranges, 2.0)).ceil() as usize
    }

    /// The rate that holds against an adaptive adversary once `length` items have come:
    /// 10 (ln |R| + ln(4/δ)) / (ε² × length), at most 1.
    ///
    /// No rate below 1 can represent the first few items, so in the continuous form `length` is
    /// the step from which the guarantee holds.
    pub fn bernoulli_rate(&self, system: SetSystem, length: u64) -> f64 {
        (10.0 * self.demand(system.ln_ranges, 4.0) / length as f64).min(1.0)
    }

    /// The classical size, for a stream fixed in advance: the VC dimension in place of ln |R|.
    pub fn static_size(&self, vc_dimension: u32) -> usize {
        (2.0 * self.demand(vc_dimension.into(), 2.0)).ceil() as usize
    }

    fn demand(&self, complexity: f64, tails: f64) -> f64 {
        (complexity + libm::log(tails / self.delta)) / self.epsilon.powi(2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_match_the_formulas_worked_out_separately() {
        let guarantee = Guarantee::new(0.1, 0.05).unwrap();
        let system = SetSystem::with_ranges(1 << 20);
        assert_eq!(guarantee.static_size(1), 938);
        assert_eq!(guarantee.reservoir_size(system), 3511);
        assert_eq!(
            guarantee.reservoir_size(SetSystem::prefixes_of_bits(20)),
            3511
        );
        assert_eq!(guarantee.continuous(1 << 20).reservoir_size(system), 6283);
        assert!((guarantee.bernoulli_rate(system, 1_000_000) - 0.018245).abs() < 1e-6);
        assert_eq!(guarantee.bernoulli_rate(system, 0), 1.0);
    }

    #[test]
    fn an_impossible_guarantee_names_its_parameter() {
        assert_eq!(Guarantee::new(0.0, 0.1), Err(SizingError::Epsilon(0.0)));
        assert_eq!(Guarantee::new(0.1, 1.0), Err(SizingError::Delta(1.0)));
        assert!(Guarantee::new(f64::NAN, 0.1).is_err());
    }
}
