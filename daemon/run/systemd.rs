//! What the daemon tells systemd, as sd_notify(3) describes. Outside a service, it does nothing.
//!
//! The gossip loop never waits for systemd. A message that finds its queue full is sent later.

#[cfg(target_os = "linux")]
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;
use std::{env, io};

use sd_notify::NotifyState;
use tracing::warn;

use crate::output::plain;

const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How long a daemon that is exiting waits for room for its last status.
const LAST_STATUS_TIMEOUT: Duration = Duration::from_secs(1);
/// systemd ignores a message of more than 4,096 bytes.
const MAX_STATUS_BYTES: usize = 2048;

pub struct Systemd {
    /// A third of `WatchdogSec=`, so that one late turn of the loop is not fatal.
    watchdog_period: Option<Duration>,
    next_watchdog: Duration,
    status: String,
    ready_unsent: bool,
    status_unsent: bool,
    /// When to try again after a failed send.
    retry_at: Option<Duration>,
}

pub fn is_supervising() -> bool {
    env::var_os("NOTIFY_SOCKET").is_some_and(|name| !name.is_empty())
}

/// Sends one message. Without a timeout it fails at once if systemd's queue is full.
fn notify(state: NotifyState, timeout: Option<Duration>) -> io::Result<()> {
    let Some(name) = env::var_os("NOTIFY_SOCKET").filter(|name| !name.is_empty()) else {
        return Ok(());
    };
    let address = match name.as_bytes() {
        #[cfg(target_os = "linux")]
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(&name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(timeout.is_none())?;
    socket.set_write_timeout(timeout)?;
    socket.send_to_addr(format!("{state}\n").as_bytes(), &address)?;
    Ok(())
}

/// systemd would read a second line as another assignment, such as `MAINPID=`.
fn one_line(text: &str) -> String {
    let mut line = Vec::from_iter(text.lines().map(|line| plain(line.trim()))).join(" ");
    line.truncate(line.floor_char_boundary(MAX_STATUS_BYTES));
    line
}

/// Puts the reason why the daemon did not start in `systemctl status`.
pub fn show_failure(error: &anyhow::Error) {
    let status = one_line(&format!("{error:#}"));
    // The error goes to the log in any case.
    let _ = notify(NotifyState::Status(&status), Some(LAST_STATUS_TIMEOUT));
}

impl Systemd {
    pub fn from_environment() -> Self {
        let limit = sd_notify::watchdog_enabled().filter(|limit| !limit.is_zero());
        Self {
            watchdog_period: limit.map(|limit| limit / 3),
            next_watchdog: Duration::ZERO,
            status: String::new(),
            ready_unsent: false,
            status_unsent: false,
            retry_at: None,
        }
    }

    /// Ready means listening. Waiting to join would hang the boot of the first node.
    pub fn ready(&mut self) {
        self.ready_unsent = true;
    }

    pub fn stopping(&self) {
        // The exit that follows says the same.
        let _ = notify(NotifyState::Stopping, None);
    }

    pub fn show(&mut self, status: String) {
        self.status_unsent |= status != self.status;
        self.status = status;
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        let unsent = (self.ready_unsent || self.status_unsent).then_some(Duration::ZERO);
        let watchdog = self.watchdog_period.map(|_| self.next_watchdog);
        self.retry_at.or(unsent).or(watchdog)
    }

    /// Only the gossip loop calls this, so a loop that hangs starves the watchdog and is restarted.
    pub fn send_if_due(&mut self, now: Duration) {
        if self.next_deadline().is_none_or(|due| due > now) {
            return;
        }
        let outcome = self.send(now);
        if let Err(error) = &outcome
            && error.kind() != io::ErrorKind::WouldBlock
            && self.retry_at.is_none()
        {
            warn!(%error, "cannot notify systemd at NOTIFY_SOCKET, and will keep trying");
        }
        self.retry_at = outcome.is_err().then_some(now + RETRY_PAUSE);
    }

    /// The most urgent goes first.
    fn send(&mut self, now: Duration) -> io::Result<()> {
        if self.ready_unsent {
            notify(NotifyState::Ready, None)?;
            self.ready_unsent = false;
        }
        if let Some(period) = self.watchdog_period
            && now >= self.next_watchdog
        {
            notify(NotifyState::Watchdog, None)?;
            self.next_watchdog = now + period;
        }
        if self.status_unsent {
            notify(NotifyState::Status(&one_line(&self.status)), None)?;
            self.status_unsent = false;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_is_one_line_that_systemd_has_room_for() {
        let line = one_line("bad file\n  MAINPID=1\r\nREADY=1\r\0");
        assert_eq!(line, r"bad file MAINPID=1 READY=1\r\u{0}");
        assert_eq!(one_line(&"€".repeat(5000)).len(), MAX_STATUS_BYTES / 3 * 3);
    }
}
