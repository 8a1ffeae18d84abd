//! The log: one line an event on stderr, as text or JSON.
//!
//! A write to stderr can block for ever, so only a thread of its own makes any. Lines wait for it
//! in a bounded queue. Those that do not fit, or cannot be written, are counted as lost.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::settings::{Log, LogFormat};

/// A line about each peer of a full default sample, twice over.
const MAX_QUEUED_BYTES: usize = 256 * 1024;
/// How long the exit waits for the last lines.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);
/// The pause before another write to a full stderr that was inherited as non-blocking.
const RETRY_PAUSE: Duration = Duration::from_millis(50);

static STDERR: OnceLock<Arc<Queue>> = OnceLock::new();

/// Changes the level of the running log.
pub struct LogHandle(reload::Handle<Targets, Registry>);

impl LogHandle {
    pub fn set_level(&self, level: LevelFilter) {
        // This fails only if the subscriber is gone, and then there is no log to adjust.
        let _ = self.0.reload(filter(level));
    }
}

/// Starts the thread that writes to stderr. From then on nothing in this module blocks on it.
pub fn start_writer() -> io::Result<()> {
    if STDERR.get().is_none() {
        let _ = STDERR.set(Queue::start(io::stderr())?);
    }
    Ok(())
}

/// Starts the process's log. Only the first call takes effect.
pub fn init(settings: &Log) -> LogHandle {
    let (filter, handle) = reload::Layer::new(filter(settings.level));
    let lines = fmt::layer()
        .with_writer(|| EventWriter)
        .with_target(false)
        // Its own reports would go straight to stderr.
        .log_internal_errors(false);
    let lines = match settings.format {
        LogFormat::Text => lines.boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    let _ = tracing::subscriber::set_global_default(Registry::default().with(filter).with(lines));
    LogHandle(handle)
}

/// Writes to stderr, after the lines that are waiting.
pub fn write(line: &[u8]) {
    match STDERR.get() {
        Some(queue) => queue.push(line),
        // If stderr is closed there is no one left to tell.
        None => drop(io::stderr().write_all(line)),
    }
}

/// Gives the waiting lines a moment to be written.
pub fn flush() {
    if let Some(queue) = STDERR.get() {
        queue.flush(FLUSH_TIMEOUT);
    }
}

pub fn lost_lines() -> u64 {
    STDERR.get().map_or(0, |queue| queue.lost.load(Relaxed))
}

/// How long the line that is being written has taken so far.
pub fn blocked_for() -> Duration {
    let since = STDERR.get().and_then(|queue| queue.lock().writing_since);
    since.map_or(Duration::ZERO, |since| since.elapsed())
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

/// The formatter hands over each event in one write.
struct EventWriter;

impl Write for EventWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        write(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[derive(Default)]
struct Queue {
    waiting: Mutex<Waiting>,
    changed: Condvar,
    lost: AtomicU64,
}

#[derive(Default)]
struct Waiting {
    lines: VecDeque<Box<[u8]>>,
    /// Includes the line that is being written.
    bytes: usize,
    writing_since: Option<Instant>,
}

impl Queue {
    fn start(output: impl Write + Send + 'static) -> io::Result<Arc<Self>> {
        let queue = Arc::new(Self::default());
        let shared = queue.clone();
        let writer = thread::Builder::new().name("log".to_owned());
        writer.spawn(move || shared.write_for_ever(output))?;
        Ok(queue)
    }

    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn push(&self, line: &[u8]) {
        let mut waiting = self.lock();
        if waiting.bytes + line.len() > MAX_QUEUED_BYTES {
            self.lost.fetch_add(1, Relaxed);
            return;
        }
        waiting.bytes += line.len();
        waiting.lines.push_back(line.into());
        drop(waiting);
        self.changed.notify_all();
    }

    fn flush(&self, limit: Duration) {
        let unwritten = |waiting: &mut Waiting| waiting.bytes > 0;
        drop(
            self.changed
                .wait_timeout_while(self.lock(), limit, unwritten),
        );
    }

    fn next_line(&self) -> Box<[u8]> {
        let mut waiting = self.lock();
        loop {
            if let Some(line) = waiting.lines.pop_front() {
                waiting.writing_since = Some(Instant::now());
                return line;
            }
            waiting = self
                .changed
                .wait(waiting)
                .unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn write_for_ever(&self, mut output: impl Write) {
        let mut reported = 0;
        loop {
            let line = self.next_line();
            let written = write_whole(&mut output, &line);
            let lost = self.lost.fetch_add(u64::from(!written), Relaxed);
            let mut waiting = self.lock();
            waiting.bytes -= line.len();
            waiting.writing_since = None;
            let caught_up = waiting.bytes == 0;
            drop(waiting);
            if caught_up {
                if written && lost > reported {
                    let count = lost - std::mem::replace(&mut reported, lost);
                    tracing::warn!(count, "log lines were lost, as stderr did not take them");
                }
                self.changed.notify_all();
            }
        }
    }
}

fn write_whole(output: &mut impl Write, mut rest: &[u8]) -> bool {
    while !rest.is_empty() {
        match output.write(rest).map_err(|error| error.kind()) {
            Ok(written @ 1..) => rest = &rest[written..],
            Err(ErrorKind::Interrupted) => {}
            Err(ErrorKind::WouldBlock) => thread::sleep(RETRY_PAUSE),
            Ok(0) | Err(_) => return false,
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn behind_a_stalled_reader_each_line_arrives_whole_and_in_order_or_is_counted() {
        const LINES: u64 = 5000;
        for non_blocking in [false, true] {
            let (writer, reader) = UnixStream::pair().unwrap();
            writer.set_nonblocking(non_blocking).unwrap();
            let queue = Queue::start(writer).unwrap();
            for number in 0..LINES {
                queue.push(format!("{number:0999}\n").as_bytes());
            }
            queue.flush(Duration::from_millis(1));
            let lost = queue.lost.load(Relaxed);
            assert!(lost > 0 && queue.lock().bytes <= MAX_QUEUED_BYTES);

            let lines = BufReader::new(reader).lines().take((LINES - lost) as usize);
            let lines: Vec<_> = lines.map(Result::unwrap).collect();
            assert!(lines.is_sorted() && lines.iter().all(|line| line.len() == 999));
            queue.flush(Duration::from_secs(60));
            assert_eq!(queue.lock().bytes, 0);
        }
    }

    #[test]
    fn lines_for_a_reader_that_has_gone_are_counted() {
        let (_, writer) = io::pipe().unwrap();
        let queue = Queue::start(writer).unwrap();
        (0..3).for_each(|_| queue.push(b"line\n"));
        queue.flush(Duration::from_secs(60));
        assert_eq!(queue.lost.load(Relaxed), 3);
    }
}
