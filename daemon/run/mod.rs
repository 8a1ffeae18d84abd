//! `peerlot run`: the gossip loop, which drives the protocol with real sockets and a real clock.
//!
//! The loop waits on nothing but its own events. Files, names and interfaces are read on other
//! threads, and the log and systemd get what they have room for.

mod addresses;
mod attempts;
mod commands;
mod effects;
mod enrolment;
mod first_start;
mod links;
mod publish;
mod readiness;
mod reload;
mod seeds;
mod services;
mod startup;
mod storage;
mod systemd;
mod throttle;

use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result};
use peerlot_gossip::{Config, Intake, Node, Now, Profile};
use peerlot_identity::Authority;
use peerlot_transport::Endpoint;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{info, warn};

use crate::clock::unix_now;
use crate::enrol::joining::Joining;
use crate::handle::Command;
use crate::logging::{self, LogHandle};
use crate::monitor::Monitor;
use crate::services::Registry;
use crate::settings::Settings;
use effects::Event;
pub use startup::NeedsOperator;
use startup::Resources;

/// How long the exit waits for the API to stop, or for a start that it has interrupted.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(2);
/// Events and commands that may wait for the loop. Links stop reading while the queue is full.
const QUEUE: usize = 64;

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
    enrolment: enrolment::Enrolment,
    reloads: reload::Reloads,
    address_checks: addresses::AddressChecks,
    registry: Registry,
    configured_services: services::Configured,
}

/// With `joining`, a node that is not enrolled enrols first.
pub fn run(config_file: PathBuf, joining: Option<Joining>) -> Result<()> {
    logging::start_writer().context("cannot start the log's thread")?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .thread_keep_alive(Duration::from_secs(1))
        .build()
        .context("cannot start the async runtime")?;
    let outcome = runtime.block_on(serve(config_file, joining));
    // A blocking call cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    outcome.inspect_err(systemd::show_failure)
}

async fn serve(config_file: PathBuf, joining: Option<Joining>) -> Result<()> {
    // First of all, so that an early signal is not fatal.
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut stop_signal = pin!(async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    });

    if let Some(joining) = joining {
        tokio::select! {
            enrolled = Box::pin(first_start::enrol_if_needed(joining)) => enrolled?,
            () = &mut stop_signal => return Ok(()),
        }
    }
    let mut acquiring = spawn_blocking(move || Resources::acquire(&config_file));
    let (mut resources, listeners) = tokio::select! {
        acquired = &mut acquiring => acquired??,
        () = &mut stop_signal => {
            let _ = timeout(CLEANUP_TIMEOUT, acquiring).await;
            return Ok(());
        }
    };
    let (sender, mut events) = mpsc::channel(QUEUE);
    let (command_sender, mut commands) = mpsc::channel(QUEUE);
    let issuer = resources.issuer.take();
    let mut daemon = Daemon::new(resources, sender)?;
    let mut news = daemon.start_enrolment(issuer)?;
    daemon.configure_services();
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
            () = &mut stop_signal => break,
            _ = hangup.recv() => daemon.reloads.request(),
            Some(command) = commands.recv() => match command {
                Command::Leave { done } => {
                    leave_done = Some(done);
                    break;
                }
                command => daemon.handle_command(command),
            },
            Some(event) = events.recv() => daemon.handle(event),
            Some(news) = news.recv() => daemon.handle_news(news),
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
    // This removes the socket file, and so touches a disk.
    let _ = timeout(CLEANUP_TIMEOUT, spawn_blocking(|| server.stop())).await;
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
    fn new(resources: Resources, events: mpsc::Sender<Event>) -> Result<Self> {
        let Resources {
            settings,
            credentials,
            logging,
            verifier,
            storage,
            remembered,
            endpoint,
            addresses,
            revocations,
            issuer: _,
        } = resources;
        let enrolment = enrolment::Enrolment::new(&settings, &credentials, addresses.host_names);
        let profile = Profile {
            certificate: credentials.certificate,
            addresses: addresses.advertised,
            tags: settings.tags.clone(),
        };
        let started = Instant::now();
        let config = gossip_config(&settings);
        let intake = Intake::new(&config, verifier, rand::random());
        let publisher = publish::Publisher::new(&config, &remembered);
        let mut node = Node::new(
            now_since(started),
            config,
            credentials.key,
            profile,
            remembered,
            rand::random(),
        )
        .context("cannot sign this node's record")
        .map_err(startup::needs_operator)?;
        info!(
            name = node.record().name(),
            id = %node.id(),
            listen = %endpoint.local_addr(),
            advertise = ?node.record().addresses(),
            socket = %settings.api.socket.display(),
            "started"
        );
        settings
            .warnings
            .iter()
            .for_each(|warning| warn!("{warning}"));
        for revocation in revocations {
            node.revoke(now_since(started), revocation);
        }
        tokio::spawn(links::accept(endpoint.clone(), events.clone()));
        Ok(Self {
            monitor: Monitor::new(settings.sampler.memory, rand::random()),
            publisher,
            authorities: credentials.authorities,
            links: links::Links::default(),
            seeds: seeds::Seeds::default(),
            joins: Vec::new(),
            systemd: systemd::Systemd::from_environment(),
            throttle: throttle::Throttle::default(),
            reloads: reload::Reloads::default(),
            address_checks: addresses::AddressChecks::default(),
            registry: Registry::new(settings.gossip.interval),
            configured_services: services::Configured::new(),
            settings,
            enrolment,
            logging,
            started,
            node,
            intake,
            endpoint,
            events,
            storage,
        })
    }

    fn now(&self) -> Now {
        now_since(self.started)
    }

    fn next_deadline(&self) -> Duration {
        let others = [
            self.storage.next_deadline(),
            self.systemd.next_deadline(),
            self.registry.next_deadline(),
            Some(self.publisher.next_deadline()),
        ];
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
        self.check_addresses_if_due(now.elapsed);
        self.reload_if_requested(now.elapsed);
        self.update_services(now);
        self.carry_out_effects();
        self.update_issuer();
        self.storage
            .run_if_due(now.elapsed, &self.node, &self.events);
        self.publish(now);
        self.systemd.send_if_due(now.elapsed);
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
