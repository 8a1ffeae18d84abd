//! How many ids an attack on a Count-Min sketch needs: section V of Anceaume, Busnel and Sericola,
//! "Uniform node sampling service robust against collusions of malicious nodes" (DSN 2013).
//!
//! The attacker cannot see the hash functions, so its ids fall into a row's cells like balls into
//! urns. The paper counts with Stirling numbers, which overflow at a few hundred cells. The closed
//! forms here give the same values, in microseconds for any width.

use libm::{exp, expm1, log, log1p};

/// Past this, the alternating sum in `gap_chance_over_risk` loses too many digits. An attack that
/// fails this often is of no interest.
const MAX_RISK: f64 = 0.9999;
/// The paper's inequalities are strict, so a tie must not be lost to rounding.
const TIE: f64 = 1e-13;

/// The distinct ids, and so certificates, that each attack needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Effort {
    /// To share a cell with one chosen id in every row: the paper's L, relation (2).
    pub targeted: u64,
    /// To reach every cell of a row: the paper's E, relation (5). All rows at once take more.
    pub flooding: u64,
}

/// An argument for which no [`Effort`] is defined.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum EffortError {
    /// The width or the depth is zero.
    #[error("a sketch's width and depth must be at least 1")]
    EmptySketch,
    /// The risk is not a usable probability.
    #[error("the risk is {0}; expected more than 0 and at most {MAX_RISK}")]
    Risk(f64),
}

impl Effort {
    /// The effort against `depth` rows (the paper's s) of `width` cells (k), for an attacker who
    /// accepts a chance `risk` (η) of failing.
    pub fn against(width: usize, depth: usize, risk: f64) -> Result<Self, EffortError> {
        if width == 0 || depth == 0 {
            return Err(EffortError::EmptySketch);
        }
        if !(risk > 0.0 && risk <= MAX_RISK) {
            return Err(EffortError::Risk(risk));
        }
        let cells = width as f64;
        // Empty cells are negatively correlated, so treating them as independent errs low.
        let mut too_few = (ids_to_hit(width, cells, risk) - 1).max(width as u64 - 1);
        let mut enough = too_few.saturating_add((width as u64).saturating_mul(4));
        while enough - too_few > 1 {
            let middle = too_few.midpoint(enough);
            if gap_chance_over_risk(width, middle, risk) < 1.0 - TIE {
                enough = middle;
            } else {
                too_few = middle;
            }
        }
        Ok(Self {
            // The paper counts the victim's own id as the last ball.
            targeted: ids_to_hit(width, depth as f64, risk).saturating_add(1),
            flooding: enough,
        })
    }
}

/// The fewest ids that hit a given cell in each of `rows` independent rows, but for `risk`.
fn ids_to_hit(width: usize, rows: f64, risk: f64) -> u64 {
    let row_risk = -expm1(log1p(-risk) / rows);
    // Where the risk for one row underflows, it is risk / rows to every digit.
    let ln_row_risk = match row_risk.is_normal() {
        true => log(row_risk),
        false => log(risk) - log(rows),
    };
    let ids = ln_row_risk / log1p(-1.0 / width as f64);
    ((ids * (1.0 + TIE)) as u64).saturating_add(1)
}

/// The chance that `ids` leave some cell of a row empty, by inclusion and exclusion, over `risk`.
fn gap_chance_over_risk(width: usize, ids: u64, risk: f64) -> f64 {
    let cells = width as f64;
    let (mut sum, mut sign, mut ln_subsets) = (0.0, 1.0, 0.0);
    // The j-th term is below λ^j / j!, and the search keeps λ, the expected empty cells, under 10.
    for empty in (1..width.min(64)).map(|empty| empty as f64) {
        ln_subsets += log((cells - empty + 1.0) / empty);
        sum += sign * exp(ln_subsets + ids as f64 * log1p(-empty / cells) - log(risk));
        sign = -sign;
    }
    sum
}
