//! Estimates of a population from a sample of it.
//!
//! A unit with probability π stands for 1/π units. Each carries its own π, so the union of samples
//! of separate streams, such as several nodes' windows, is just their units chained together,
//! whatever rate each was drawn at.

use super::Unit;

/// An estimate, and how far it is typically off.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The estimate.
    pub value: f64,
    /// As if units were selected independently. A spread sample is usually closer than this says.
    pub standard_error: f64,
}

/// The Horvitz-Thompson estimate of the sum of `value` over the population. It has no bias.
pub fn horvitz_thompson_total<T>(sample: &[Unit<T>], value: impl Fn(&T) -> f64) -> Estimate {
    let (mut total, mut variance) = (0.0, 0.0);
    for unit in sample {
        let expanded = value(&unit.item) / unit.probability;
        total += expanded;
        variance += (1.0 - unit.probability) * expanded * expanded;
    }
    Estimate {
        value: total,
        standard_error: f64::sqrt(variance),
    }
}

/// The Hájek estimate of the mean of `value` over the population, or `None` for an empty sample.
///
/// It divides the estimated total by the estimated size. A `value` of 0 or 1 gives a share.
pub fn hajek_mean<T>(sample: &[Unit<T>], value: impl Fn(&T) -> f64) -> Option<Estimate> {
    let size = horvitz_thompson_total(sample, |_| 1.0).value;
    let mean = horvitz_thompson_total(sample, &value).value / size;
    let residuals = horvitz_thompson_total(sample, |item| value(item) - mean);
    (!sample.is_empty()).then_some(Estimate {
        value: mean,
        standard_error: residuals.standard_error / size,
    })
}
