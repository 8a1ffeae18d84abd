//! Linear, logarithmic and named axes, with round ticks and short labels.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

/// One axis of a panel. Without a [`range`](Self::range) it fits the data.
#[derive(Clone)]
pub struct Axis {
    pub(super) label: String,
    kind: Kind,
    range: Option<(f64, f64)>,
}

#[derive(Clone, PartialEq)]
enum Kind {
    Linear,
    Percent,
    Log,
    Categories(Vec<String>),
}

impl Axis {
    pub fn linear(label: &str) -> Self {
        Self::new(label, Kind::Linear)
    }

    /// A linear axis that shows 0.25 as 25%.
    pub fn percent(label: &str) -> Self {
        Self::new(label, Kind::Percent)
    }

    /// A logarithmic axis. Points at or below zero are left out.
    pub fn log(label: &str) -> Self {
        Self::new(label, Kind::Log)
    }

    /// Named groups at 0, 1, 2 and so on.
    pub fn categories(names: Vec<String>) -> Self {
        let end = names.len() as f64 - 0.5;
        Self::new("", Kind::Categories(names)).range(-0.5, end)
    }

    pub fn range(mut self, low: f64, high: f64) -> Self {
        self.range = Some((low, high));
        self
    }

    fn new(label: &str, kind: Kind) -> Self {
        Self {
            label: label.to_owned(),
            kind,
            range: None,
        }
    }

    pub(super) fn can_show(&self, value: f64) -> bool {
        value.is_finite() && (self.kind != Kind::Log || value > 0.0)
    }

    /// Fixes the range around `values`, with a share `margin` of room at each end.
    pub(super) fn fit(&self, values: impl Iterator<Item = f64>, margin: f64) -> Scale {
        let is_log = self.kind == Kind::Log;
        let (low, high) = self.range.unwrap_or_else(|| {
            let (low, high) = values
                .map(|value| if is_log { value.ln() } else { value })
                .map(|value| (value, value))
                .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
                .unwrap_or((0.0, 1.0));
            let room = if high > low {
                (high - low) * margin
            } else {
                0.5
            };
            match is_log {
                true => ((low - room).exp(), (high + room).exp()),
                false if low >= 0.0 => ((low - room).max(0.0), high + room),
                false => (low - room, high + room),
            }
        });
        let kind = self.kind.clone();
        Scale { kind, low, high }
    }
}

/// An axis whose range is settled.
#[derive(Clone)]
pub(super) struct Scale {
    kind: Kind,
    pub low: f64,
    pub high: f64,
}

impl Scale {
    fn ticks(&self) -> Vec<f64> {
        let slack = 1e-9 * self.high.abs();
        let inside = |tick: &f64| (self.low * (1.0 - 1e-9)..=self.high + slack).contains(tick);
        match &self.kind {
            Kind::Categories(names) => (0..names.len()).map(|index| index as f64).collect(),
            Kind::Log if self.high / self.low > 8.0 => {
                let few_decades = self.high / self.low < 200.0;
                let digits: &[f64] = if few_decades {
                    &[1.0, 2.0, 5.0]
                } else {
                    &[1.0]
                };
                (self.low.log10().floor() as i32..=self.high.log10().ceil() as i32)
                    .flat_map(|power| digits.iter().map(move |digit| digit * 10f64.powi(power)))
                    .filter(inside)
                    .collect()
            }
            _ => {
                let least = (self.high - self.low) / 6.0;
                let decade = 10f64.powf(least.log10().floor());
                let steps = [1.0, 2.0, 5.0].map(|digit| digit * decade);
                let step = steps.into_iter().find(|&step| step >= least);
                let step = step.unwrap_or(10.0 * decade);
                let first = (self.low / step - 1e-9).ceil() as i64;
                let last = (self.high / step + 1e-9).floor() as i64;
                (first..=last).map(|index| index as f64 * step).collect()
            }
        }
    }
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (start, end): (i32, i32)) -> i32 {
        let position = match self.kind {
            Kind::Log => (value / self.low).ln() / (self.high / self.low).ln(),
            _ => (value - self.low) / (self.high - self.low),
        };
        start + (position * f64::from(end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            return Vec::new();
        }
        self.ticks()
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}

impl ValueFormatter<f64> for Scale {
    fn format_ext(&self, &value: &f64) -> String {
        let short = |value: f64| (value * 1e9).round() / 1e9;
        match &self.kind {
            Kind::Categories(names) => names[value as usize].clone(),
            Kind::Percent => format!("{}%", short(value * 100.0)),
            _ if value.abs() >= 1e6 => format!("{}M", short(value / 1e6)),
            _ if value.abs() >= 1e3 && self.high >= 1e4 => format!("{}k", short(value / 1e3)),
            _ => short(value).to_string(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis, values: &[f64]) -> String {
        let scale = axis.fit(values.iter().copied(), 0.0);
        let labels: Vec<_> = scale.ticks().iter().map(|t| scale.format_ext(t)).collect();
        labels.join(" ")
    }

    #[test]
    fn ticks_are_round_and_reach_both_ends() {
        assert_eq!(labels(Axis::linear(""), &[-0.1, 0.3]), "-0.1 0 0.1 0.2 0.3");
        assert_eq!(labels(Axis::percent(""), &[0.0, 0.15]), "0% 5% 10% 15%");
        assert_eq!(labels(Axis::log(""), &[10.0, 1e5]), "10 100 1k 10k 100k");
    }
}
