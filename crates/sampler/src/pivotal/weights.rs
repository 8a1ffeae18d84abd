//! From weights to inclusion probabilities.

use super::Error;

/// The probabilities, proportional to `weights` but capped at 1, of a sample of `size` units.
///
/// What a capped unit cannot take is shared among the others. A weight of zero gives zero, so the
/// result adds up to `size` or to the number of positive weights, whichever is less. Any finite
/// weights work, even where their sum would overflow.
pub fn inclusion_probabilities(weights: &[f64], size: usize) -> Result<Vec<f64>, Error> {
    if let Some(&weight) = weights.iter().find(|w| !(0.0..=f64::MAX).contains(*w)) {
        return Err(Error::Weight(weight));
    }
    // Weights from `certain` up are capped. Each turn caps at least one more, or is the last.
    let (mut certain, mut places) = (f64::INFINITY, size as f64);
    loop {
        let open = || weights.iter().copied().filter(|&weight| weight < certain);
        // Counting in units of the heaviest keeps the sum from overflowing.
        let heaviest = open().fold(f64::MIN_POSITIVE, |a, b| if b > a { b } else { a });
        let total: f64 = open().map(|weight| weight / heaviest).sum();
        let factor = if total > 0.0 { places / total } else { 0.0 };
        let share = |weight: f64| weight / heaviest * factor;
        if share(heaviest) >= 1.0
            && let Some(lightest) = open().filter(|&w| share(w) >= 1.0).reduce(f64::min)
        {
            certain = lightest;
            let capped = weights.iter().filter(|&&weight| weight >= certain).count();
            places = size.saturating_sub(capped) as f64;
        } else {
            let probability = |&weight: &f64| if weight < certain { share(weight) } else { 1.0 };
            return Ok(weights.iter().map(probability).collect());
        }
    }
}
