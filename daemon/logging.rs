//! The log: one line an event on stderr, as text or JSON.

use std::io;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::settings::{Log, LogFormat};

/// Changes the level of the running log.
pub struct LogHandle(reload::Handle<Targets, Registry>);

impl LogHandle {
    pub fn set_level(&self, level: LevelFilter) {
        // This fails only if the subscriber is gone, and then there is no log to adjust.
        let _ = self.0.reload(filter(level));
    }
}

/// Starts the process's log. Only the first call takes effect.
pub fn init(settings: &Log) -> LogHandle {
    let (filter, handle) = reload::Layer::new(filter(settings.level));
    let lines = fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        // Reporting a failed write would use `eprintln!`, which panics when the disk is full.
        .log_internal_errors(false);
    let lines = match settings.format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let _ = tracing::subscriber::set_global_default(Registry::default().with(filter).with(lines));
    LogHandle(handle)
}

/// Libraries warn once for each bad packet, which would let any stranger flood the log.
fn filter(level: LevelFilter) -> Targets {
    let libraries = match level {
        LevelFilter::TRACE => LevelFilter::DEBUG,
        level => level.min(LevelFilter::ERROR),
    };
    Targets::new()
        .with_default(libraries)
        .with_target("peerlot", level)
}
