//! The progress bar of long runs.

use indicatif::{ProgressBar, ProgressStyle};

/// A bar on stderr, which shows only on a terminal.
pub fn bar(steps: u64, unit: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:40} {pos}/{len} {msg}, {eta} left");
    ProgressBar::new(steps)
        .with_style(style.expect("the template is valid"))
        .with_message(unit)
}
