//! What the daemon tells systemd. Outside a service, all of it does nothing.

use std::env;
use std::time::Duration;

use sd_notify::NotifyState;
use tracing::debug;

use crate::cli::output::plain;

pub struct Systemd {
    /// A third of `WatchdogSec=`, so that one late turn of the loop is not fatal.
    watchdog_period: Option<Duration>,
    last_fed: Duration,
    status: String,
}

fn notify(state: NotifyState) {
    if let Err(error) = sd_notify::notify(&[state]) {
        debug!(%error, "cannot notify systemd");
    }
}

/// A failure to start that only a person can mend, such as a missing key or a wrong setting.
#[derive(Debug, thiserror::Error)]
#[error("{0:#}")]
pub struct NeedsOperator(anyhow::Error);

impl NeedsOperator {
    /// `EX_CONFIG`, after which the unit does not restart. A busy port or a late interface exits
    /// with 1, and is tried again.
    pub const EXIT_STATUS: u8 = 78;
}

/// Puts the error in `systemctl status`, and marks it as not worth a restart.
pub fn give_up(error: anyhow::Error) -> anyhow::Error {
    if env::var_os("NOTIFY_SOCKET").is_none() {
        return error;
    }
    let lines = Vec::from_iter(format!("{error:#}").lines().map(|line| plain(line.trim())));
    notify(NotifyState::Status(&lines.join(" ")));
    NeedsOperator(error).into()
}

impl Systemd {
    pub fn from_environment() -> Self {
        Self {
            watchdog_period: sd_notify::watchdog_enabled().map(|limit| limit / 3),
            last_fed: Duration::ZERO,
            status: String::new(),
        }
    }

    /// Ready means listening. Waiting to join would hang the boot of the first node.
    pub fn ready(&self) {
        notify(NotifyState::Ready);
    }

    pub fn stopping(&self) {
        notify(NotifyState::Stopping);
    }

    pub fn show(&mut self, status: String) {
        if status != self.status {
            notify(NotifyState::Status(&status));
            self.status = status;
        }
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.watchdog_period.map(|period| self.last_fed + period)
    }

    /// Only the gossip loop calls this, so a loop that hangs gets the daemon restarted.
    pub fn feed_watchdog(&mut self, now: Duration) {
        if self.next_deadline().is_some_and(|due| due <= now) {
            self.last_fed = now;
            notify(NotifyState::Watchdog);
        }
    }
}
