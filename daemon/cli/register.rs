//! `peerlot register`: holds a service's lease, for as long as it or its command runs.

use std::ffi::OsString;
use std::future::{pending, poll_fn};
use std::io::{self, IsTerminal};
use std::os::unix::process::ExitStatusExt;
use std::task::Poll;
use std::time::Duration;
use std::{env, fs, process};

use anyhow::{Context, Result};
use peerlot_client::{Client, DEFAULT_SOCKET, Error, Registration, Service};
use peerlot_identity::limits::parse_service_name;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Command;
use tokio::signal::unix::{self, SignalKind};
use tokio::time::{Instant, sleep};

use super::connect::Daemon;
use super::output::remark;
use crate::services::Check;

/// How long the daemon gets to appear, as when both have just been started.
const STARTUP_WAIT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// The service's name: letters, digits and inner hyphens
    #[arg(value_parser = parse_service_name)]
    name: String,

    /// The port on which it listens on this host
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,

    /// Offer it only while tcp://localhost:PORT connects, or http://localhost:PORT/PATH answers 2xx
    #[arg(long, value_name = "URL", value_parser = parse_check)]
    check: Option<String>,

    /// Wait for the daemon to start for as long as it takes, rather than for 5 seconds
    #[arg(long)]
    wait: bool,

    /// Run this command, offer the service until it ends, and exit as it did
    #[arg(last = true)]
    command: Vec<OsString>,

    #[command(flatten)]
    daemon: Daemon,
}

fn parse_check(url: &str) -> Result<String, String> {
    url.parse::<Check>().map(|_| url.to_owned())
}

pub async fn run(args: Args) -> Result<()> {
    let registration = register(&args).await?;
    let label = format!("{} on port {}", args.name, args.port);
    if args.command.is_empty() {
        let mut signals = Signals::catch(&[Signal::TERM, Signal::INT])?;
        let mut registration = Some(registration);
        tokio::select! {
            () = report(&label, &mut registration) => {}
            _ = signals.next() => {}
        }
        return Ok(());
    }
    let status = supervise(&args.command, &label, registration).await?;
    // As a shell reports a command that a signal has ended.
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    process::exit(code.unwrap_or(1))
}

async fn register(args: &Args) -> Result<Registration> {
    let service = Service::new(&args.name, args.port).check(args.check.clone().unwrap_or_default());
    let (deadline, mut told) = (Instant::now() + STARTUP_WAIT, String::new());
    loop {
        let (error, news) = match args.daemon.named_socket() {
            Ok(socket) => {
                let socket = socket.unwrap_or(DEFAULT_SOCKET.into());
                let attempt = async {
                    let client = Client::connect(&socket).await?;
                    client.register(service.clone()).await
                };
                match attempt.await {
                    Err(
                        error
                        @ (Error::NoDaemon(_) | Error::Stopping(_) | Error::Connection { .. }),
                    ) => {
                        let news = format!("waiting for the daemon at {}", socket.display());
                        (error.into(), news)
                    }
                    outcome => return Ok(outcome?),
                }
            }
            // `init` or `testnet` may be about to write the settings.
            Err(error) if is_not_found(&error) => {
                let news = format!("waiting for the daemon: {error}, which does not exist yet");
                (error, news)
            }
            Err(error) => return Err(error),
        };
        if !args.wait && Instant::now() >= deadline {
            return Err(error);
        }
        if news != told {
            remark(&news);
            told = news;
        }
        sleep(RETRY_PAUSE).await;
    }
}

fn is_not_found(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>();
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::NotFound)
}

/// Shows each change of state, and never ends.
async fn report(label: &str, registration: &mut Option<Registration>) {
    let Some(registration) = registration else {
        return pending().await;
    };
    loop {
        remark(&format!("{label} is {}", registration.changed().await));
    }
}

async fn supervise(
    command: &[OsString],
    label: &str,
    registration: Registration,
) -> Result<process::ExitStatus> {
    let mut passed_on = vec![
        Signal::TERM,
        Signal::INT,
        Signal::QUIT,
        Signal::USR1,
        Signal::USR2,
    ];
    // Catching it would undo `nohup` for the command.
    passed_on.extend(Some(Signal::HUP).filter(|&hangup| !is_ignored(hangup)));
    let mut signals = Signals::catch(&passed_on)?;
    // If this process is killed outright, the command gets a SIGTERM.
    let mut child = Command::new(env::current_exe()?)
        .args(["tethered", "--program", &process::id().to_string(), "--"])
        .args(command)
        .spawn()
        .context("cannot start the command")?;
    let mut registration = Some(registration);
    loop {
        let signal = tokio::select! {
            status = child.wait() => return Ok(status?),
            signal = signals.next() => signal,
            () = report(label, &mut registration) => continue,
        };
        // A command that is finishing its last requests should get no new ones.
        if [Signal::TERM, Signal::INT].contains(&signal) {
            registration = None;
        }
        // The terminal has sent these to the command too, and many take a second as "stop now".
        let is_from_keyboard = [Signal::INT, Signal::QUIT].contains(&signal) && is_in_foreground();
        let pid = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        if let Some(pid) = pid.filter(|_| !is_from_keyboard) {
            let _ = kill_process(pid, signal);
        }
    }
}

struct Signals(Vec<(Signal, unix::Signal)>);

impl Signals {
    fn catch(signals: &[Signal]) -> io::Result<Self> {
        let catch = |&it: &Signal| Ok((it, unix::signal(SignalKind::from_raw(it.as_raw()))?));
        signals
            .iter()
            .map(catch)
            .collect::<Result<_, _>>()
            .map(Self)
    }

    async fn next(&mut self) -> Signal {
        poll_fn(|cx| {
            let mut all = self.0.iter_mut();
            let caught =
                all.find_map(|(it, stream)| stream.poll_recv(cx).is_ready().then_some(*it));
            caught.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

fn is_ignored(signal: Signal) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal.as_raw() - 1) & 1 == 1)
}

/// Whether this process's group is the one that its terminal sends signals to.
fn is_in_foreground() -> bool {
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let after_name = stat.rsplit(')').next().unwrap_or_default();
    let fields = Vec::from_iter(after_name.split_whitespace());
    let is_same = matches!(fields[..], [_, _, group, _, _, foreground, ..] if group == foreground);
    is_same && io::stdin().is_terminal()
}
