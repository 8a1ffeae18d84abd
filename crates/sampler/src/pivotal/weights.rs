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
    let mut certain = f64::INFINITY;
    loop {
        let open = || weights.iter().copied().filter(|&weight| weight < certain);
        let places = size.saturating_sub(weights.len() - open().count()) as f64;
        let heaviest = open().fold(f64::MIN_POSITIVE, |a, b| if b > a { b } else { a });
        let total: f64 = open().map(|weight| weight / heaviest).sum();
        let scale = |weight: f64| match weight > 0.0 && places > 0.0 {
            true => weight / heaviest / total * places,
            false => 0.0,
        };
        let probability = |&weight: &f64| if weight < certain { scale(weight) } else { 1.0 };
        let probabilities: Vec<f64> = weights.iter().map(probability).collect();
        let excessive = weights
            .iter()
            .zip(&probabilities)
            .filter(|&(_, &p)| p >= 1.0);
        match excessive.map(|(&weight, _)| weight).reduce(f64::min) {
            Some(lightest) if lightest < certain => certain = lightest,
            _ => return Ok(probabilities),
        }
    }
}
