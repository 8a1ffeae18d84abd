//! `peerlot run`: the gossip loop, which drives the protocol with real sockets and a real clock.

mod commands;
mod effects;
mod links;
mod publish;
mod reload;
mod seeds;
mod storage;
mod systemd;
mod throttle;

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result};
use peerlot_gossip::{Config, Intake, MAX_MESSAGE_BYTES, Node, Now, Profile};
use peerlot_identity::{Authority, Verifier};
use peerlot_transport::{Endpoint, Options};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tracing::info;

use crate::api::{Listeners, unix_now};
use crate::handle::Command;
use crate::logging::{self, LogHandle};
use crate::monitor::Monitor;
use crate::settings::{self, Settings, advertise};
use effects::Event;
pub use systemd::NeedsOperator;

/// Events and commands that may wait for the loop. Links stop reading while the queue is full.
const QUEUE: usize = 64;

#[derive(clap::Args)]
pub struct Args {
    /// The settings file
    #[arg(long, value_name = "FILE", env = "PEERLOT_CONFIG", default_value = settings::DEFAULT_CONFIG)]
    pub config: PathBuf,
}

/// Everything that the loop owns.
struct Daemon {
    settings: Settings,
    authorities: Vec<Authority>,
    logging: LogHandle,
    started: Instant,
    node: Node,
    intake: Intake,
    monitor: Monitor,
    endpoint: Endpoint,
    events: mpsc::Sender<Event>,
    links: links::Links,
    seeds: seeds::Seeds,
    joins: Vec<commands::PendingJoin>,
    storage: storage::Storage,
    publisher: publish::Publisher,
    systemd: systemd::Systemd,
    throttle: throttle::Throttle,
    reload_error: Option<String>,
    next_address_check: Duration,
}

pub fn run(args: Args) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .thread_keep_alive(Duration::from_secs(1))
        .build()
        .context("cannot start the async runtime")?;
    let outcome = runtime.block_on(serve(args.config));
    // A DNS look-up cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(config_file: PathBuf) -> Result<()> {
    // First of all, so that an early signal is not fatal.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;

    let (sender, mut events) = mpsc::channel(QUEUE);
    let (command_sender, mut commands) = mpsc::channel(QUEUE);
    let (mut daemon, listeners) = Daemon::start(&config_file, sender)?;
    daemon.run_due_work();
    let server = listeners.serve(daemon.api_handle(command_sender))?;
    daemon.systemd.ready();

    let mut timer = pin!(sleep_until(daemon.started));
    let mut leave_done = None;
    loop {
        let deadline = daemon.started + daemon.next_deadline();
        if timer.deadline() != deadline {
            timer.as_mut().reset(deadline);
        }
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => daemon.reload(),
            Some(command) = commands.recv() => match command {
                Command::Leave { done } => {
                    leave_done = Some(done);
                    break;
                }
                command => daemon.handle_command(command),
            },
            Some(event) = events.recv() => daemon.handle(event),
            () = &mut timer => {}
        }
        // An answer that has arrived must count before its probe is judged.
        for event in std::iter::from_fn(|| events.try_recv().ok()).take(QUEUE) {
            daemon.handle(event);
        }
        daemon.run_due_work();
    }

    // Links that wait to queue an event would otherwise never get to send the leave.
    drop(events);
    daemon.leave().await;
    if let Some(done) = leave_done {
        let _ = done.send(());
    }
    server.stop();
    Ok(())
}

fn now_since(started: Instant) -> Now {
    Now {
        elapsed: started.elapsed(),
        unix: unix_now(),
    }
}

fn gossip_config(settings: &Settings) -> Config {
    let mut config = Config::default();
    config.interval = settings.gossip.interval;
    config.probe_timeout = settings.gossip.probe_timeout;
    config.sampler.batch = settings.gossip.batch;
    config.sampler.memory = settings.sampler.memory;
    config.sampler.strategy = settings.sampler.strategy;
    config
}

impl Daemon {
    /// Does everything that can fail, before the node has sent a packet.
    fn start(config_file: &Path, events: mpsc::Sender<Event>) -> Result<(Self, Listeners)> {
        let settings = Settings::load(config_file).map_err(systemd::give_up)?;
        let credentials = settings::load_credentials(&settings).map_err(systemd::give_up)?;
        let logging = logging::init(&settings.log);
        let verifier = Verifier::new(credentials.authorities.clone());
        let (storage, remembered) = storage::Storage::open(&settings.state_dir, &verifier)?;
        let options = Options {
            offload: settings.gossip.offload,
            max_message_bytes: MAX_MESSAGE_BYTES,
        };
        let endpoint = Endpoint::bind(settings.listen, credentials.clone(), options)
            .with_context(|| format!("cannot listen on UDP {} (listen)", settings.listen))?;
        let profile = Profile {
            certificate: credentials.certificate,
            addresses: advertise::choose(&settings, endpoint.local_addr())?,
            tags: settings.tags.clone(),
        };
        let listeners = Listeners::bind(&settings)?;

        let started = Instant::now();
        let config = gossip_config(&settings);
        let intake = Intake::new(&config, verifier, rand::random());
        let node = Node::new(
            now_since(started),
            config,
            credentials.key,
            profile,
            remembered,
            rand::random(),
        )
        .context("cannot sign this node's record")?;
        info!(
            name = node.record().name(),
            id = %node.id(),
            listen = %endpoint.local_addr(),
            advertise = ?node.record().addresses(),
            socket = %settings.api.socket.display(),
            "started"
        );
        tokio::spawn(links::accept(endpoint.clone(), events.clone()));
        let daemon = Self {
            monitor: Monitor::new(settings.sampler.memory, rand::random()),
            publisher: publish::Publisher::default(),
            authorities: credentials.authorities,
            links: links::Links::default(),
            seeds: seeds::Seeds::default(),
            joins: Vec::new(),
            systemd: systemd::Systemd::from_environment(),
            throttle: throttle::Throttle::default(),
            reload_error: None,
            next_address_check: reload::ADDRESS_CHECK_PERIOD,
            settings,
            logging,
            started,
            node,
            intake,
            endpoint,
            events,
            storage,
        };
        Ok((daemon, listeners))
    }

    fn now(&self) -> Now {
        now_since(self.started)
    }

    fn next_deadline(&self) -> Duration {
        let others = [self.storage.next_deadline(), self.systemd.next_deadline()];
        others
            .into_iter()
            .flatten()
            .fold(self.node.next_deadline(), Duration::min)
    }

    /// Runs what is due, carries out the effects, and shows the result to the API.
    fn run_due_work(&mut self) {
        let now = self.now();
        if now.elapsed >= self.node.next_deadline() {
            self.node.advance(now);
        }
        self.follow_interfaces(now);
        self.carry_out_effects();
        self.storage
            .save_if_due(now.elapsed, &self.node, &self.events);
        self.publish(now);
        self.systemd.feed_watchdog(now.elapsed);
    }

    async fn leave(&mut self) {
        info!("leaving the cluster");
        self.systemd.stopping();
        self.node.leave(self.now());
        self.carry_out_effects();
        self.links.close_all().await;
        self.endpoint.close().await;
        self.storage.save_last(&self.node).await;
        self.publisher.stop();
    }
}
