//! `peerlot watch --exec`: runs a handler with the current peers on its stdin.
//!
//! The command is the user's own shell text. What peers say reaches it only as JSON on stdin.

use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use peerlot_client::{DEFAULT_SOCKET, Error, Follower, Peer, Selection};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::connect::Daemon;
use super::output::{self, remark, span};
use crate::json::PeerJson;

/// The pause after a failure, which doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// How often a handler that is still running is reported, since changes wait for it.
const SLOW: Duration = Duration::from_secs(60);
/// How long a handler has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);

pub async fn run(command: &str, daemon: &Daemon, selection: Selection) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let socket = daemon.named_socket()?.unwrap_or(DEFAULT_SOCKET.into());
    let mut running = None;
    let outcome = tokio::select! {
        outcome = serve(command, Follower::new(socket, selection), &mut running) => outcome,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    if let Some(handler) = running {
        stop(handler).await;
    }
    outcome
}

/// Keeps the handler in `running` while it runs, so that the caller can end it.
async fn serve(command: &str, mut follower: Follower, running: &mut Option<Child>) -> Result<()> {
    // The peers now, if they are known, and as the handler last took them.
    let (mut current, mut handled) = (None, None);
    let (mut not_before, mut pause) = (Instant::now(), FIRST_PAUSE);
    let mut reporter = Reporter::default();
    loop {
        let due = current.as_ref().filter(|_| current != handled);
        tokio::select! {
            // News first, so that a run never gets peers that are known to be out of date.
            biased;
            news = follower.changed() => current = reporter.digest(news)?,
            () = sleep_until(not_before), if due.is_some() => {
                let peers = due.map_or(&[][..], Vec::as_slice);
                match run_once(command, peers, running).await {
                    Ok(status) if status.success() => {
                        (handled, pause) = (current.clone(), FIRST_PAUSE);
                    }
                    outcome => {
                        let cause = outcome.map_or_else(|it| format!("{it:#}"), |it| it.to_string());
                        let wait = span(pause.as_secs());
                        remark(&format!("the handler failed ({cause}); trying again in {wait}"));
                        // It may have done half its work, so even the earlier peers need a run.
                        (handled, not_before) = (None, Instant::now() + pause);
                        pause = LONGEST_PAUSE.min(pause * 2);
                    }
                }
            }
        }
    }
}

#[derive(Default)]
struct Reporter {
    /// The kind of the error that was last reported, while the outage lasts.
    complaint: Option<String>,
    has_had_peers: bool,
}

impl Reporter {
    /// Reports an outage and its end, and fails on what waiting cannot cure.
    fn digest(&mut self, news: Result<Vec<Peer>, Error>) -> Result<Option<Vec<Peer>>> {
        match news {
            Ok(peers) => {
                self.has_had_peers = true;
                if self.complaint.take().is_some() {
                    remark("the node is ready");
                }
                Ok(Some(peers))
            }
            Err(error @ (Error::InvalidRequest(_) | Error::Unsupported(_))) => Err(error.into()),
            // A daemon that restarts makes its socket before it opens it to the group.
            Err(error @ Error::SocketDenied(_)) if !self.has_had_peers => Err(error.into()),
            Err(error) => {
                // A cause may show the time, so two texts can differ and say the same.
                let kind = error.to_string().replace(|c: char| c.is_ascii_digit(), "");
                if self.complaint.as_ref() != Some(&kind) {
                    remark(&format!("waiting: {error}"));
                }
                self.complaint = Some(kind);
                Ok(None)
            }
        }
    }
}

async fn run_once(
    command: &str,
    peers: &[Peer],
    running: &mut Option<Child>,
) -> Result<ExitStatus> {
    let json = serde_json::to_string_pretty(&Vec::from_iter(peers.iter().map(PeerJson::from)))?;
    let input = output::escape_json(&json) + "\n";
    let mut shell = Command::new("/bin/sh");
    // In a group of its own, all that it starts can be ended with it.
    shell.args(["-c", command]).process_group(0);
    let handler = shell.stdin(Stdio::piped()).spawn();
    let handler = running.insert(handler.context("cannot start /bin/sh")?);
    let stdin = handler.stdin.take();
    let feed = async {
        if let Some(mut stdin) = stdin {
            // A handler need not read it.
            let _ = stdin.write_all(input.as_bytes()).await;
        }
        std::future::pending().await
    };
    let status = tokio::select! {
        status = handler.wait() => status?,
        never = feed => never,
        never = report_slowness() => never,
    };
    *running = None;
    Ok(status)
}

async fn report_slowness<T>() -> T {
    let started = Instant::now();
    loop {
        sleep(SLOW).await;
        let time = span(started.elapsed().as_secs());
        remark(&format!(
            "the handler has run for {time}; changes wait until it ends"
        ));
    }
}

async fn stop(mut handler: Child) {
    let Some(group) = handler.id().and_then(|id| Pid::from_raw(id.cast_signed())) else {
        return;
    };
    let _ = kill_process_group(group, Signal::TERM);
    // The shell may end before what it has started.
    let all_ended = async {
        let _ = handler.wait().await;
        while rustix::process::test_kill_process_group(group).is_ok() {
            sleep(GRACE / 100).await;
        }
    };
    if timeout(GRACE, all_ended).await.is_err() {
        let _ = kill_process_group(group, Signal::KILL);
        let _ = timeout(GRACE, handler.wait()).await;
    }
}

#[cfg(test)]
mod tests {
    use peerlot_client::Target;

    use super::*;

    #[test]
    fn a_denied_socket_ends_only_a_watch_that_has_never_worked() {
        let denied = || Err(Error::SocketDenied(Target::Socket("api.sock".into())));
        let mut reporter = Reporter::default();
        reporter.digest(denied()).unwrap_err();
        reporter.digest(Ok(Vec::new())).unwrap();
        assert_eq!(reporter.digest(denied()).unwrap(), None);
    }
}
