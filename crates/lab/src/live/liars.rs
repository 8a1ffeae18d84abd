//! `peerlot-lab liars`: lying members that speak the real protocol.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peerlot_gossip::limits::MAX_ITEMS;
use peerlot_gossip::{Message, Report, short_id};
use peerlot_identity::{NodeId, Record};
use peerlot_transport::Link;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::{JoinSet, spawn_local};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::member::{Issuer, Puppet, Reader, is_local};
use crate::attack::{Adversary, Attack, Member, Roster};

/// A call that takes longer is to a node that has gone.
const CALL_TIME: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// The testnet's authority folder, which certifies the liars
    #[arg(long, value_name = "DIR")]
    ca: PathBuf,
    /// A member of the testnet, as HOST:PORT on a loopback or private address
    #[arg(long, value_name = "ADDR")]
    join: String,
    /// How many liars
    #[arg(long, default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=1000))]
    count: u16,
    /// What they do. The oracle cannot see into real daemons, and does the rest
    #[arg(long, value_parser = Attack::live_parser(), default_value = "flood")]
    attack: Attack,
    /// The daemons' gossip.interval
    #[arg(long, default_value = "1s", value_parser = humantime::parse_duration)]
    interval: Duration,
    /// When to stop
    #[arg(long = "for", default_value = "1h", value_parser = humantime::parse_duration)]
    duration: Duration,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    ensure!(
        !args.interval.is_zero(),
        "--interval must be more than zero"
    );
    let issuer = Issuer::open(&args.ca)?;
    let mut addresses = args
        .join
        .to_socket_addrs()
        .with_context(|| format!("cannot look up {}", args.join))?;
    let entry = addresses.find(|address| is_local(address.ip()));
    let entry = entry.with_context(|| {
        format!(
            "{} is not on a loopback or private address; liars run only against a local testnet",
            args.join
        )
    })?;
    super::block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let gang = Gang::start(&issuer, args.count.into(), entry, args.attack, seed)?;
        for liar in &gang.liars {
            println!(
                "{} {} {}",
                liar.record.name(),
                liar.record.id(),
                liar.endpoint.local_addr()
            );
        }
        tokio::select! {
            () = gang.attack(entry, args.interval) => {}
            () = sleep(args.duration) => {}
            _ = terminate.recv() => {}
        }
        Ok(())
    })
}

/// Liars that share all they learn.
pub struct Gang {
    liars: Vec<Puppet>,
    ids: Vec<String>,
    knowledge: RefCell<Knowledge>,
    /// Calls that got through.
    calls: Cell<u64>,
}

struct Knowledge {
    adversary: Adversary,
    roster: Roster,
    /// By member number, the liars first.
    records: Vec<Arc<Record>>,
    members: HashMap<NodeId, Member>,
    reader: Reader,
}

impl Knowledge {
    fn learn(&mut self, record: Arc<Record>) {
        if record.has_left()
            || !record
                .addresses()
                .first()
                .is_some_and(|address| is_local(address.ip()))
        {
            return;
        }
        if let Some(&member) = self.members.get(&record.id()) {
            if self.roster.is_liar(member)
                || record.sequence() <= self.records[member as usize].sequence()
            {
                return;
            }
            self.records[member as usize] = record;
        } else {
            let member = self.roster.enrol();
            if self.roster.victims.is_empty() {
                self.roster.victims.push(member);
            }
            self.members.insert(record.id(), member);
            self.records.push(record);
        }
    }

    fn lie(&mut self, asker: NodeId, count: usize) -> Vec<Arc<Record>> {
        if self.roster.honest.is_empty() {
            return Vec::new();
        }
        let asker = self.members.get(&asker).copied().unwrap_or_default();
        let reply = self
            .adversary
            .reply(&self.roster, asker, count.min(MAX_ITEMS), |_| false);
        reply
            .into_iter()
            .map(|member| self.records[member as usize].clone())
            .collect()
    }
}

/// The address of this host from which `remote` is reached. Connecting a UDP socket sends nothing.
fn own_ip_towards(remote: SocketAddr) -> Result<IpAddr> {
    let socket = UdpSocket::bind(if remote.is_ipv4() {
        "0.0.0.0:0"
    } else {
        "[::]:0"
    })?;
    socket
        .connect(remote)
        .with_context(|| format!("no route to {remote}"))?;
    Ok(socket.local_addr()?.ip())
}

impl Gang {
    /// Enrols the liars, who answer whoever dials them from then on.
    pub fn start(
        issuer: &Issuer,
        count: Member,
        entry: SocketAddr,
        attack: Attack,
        seed: u64,
    ) -> Result<Rc<Self>> {
        let mut rng = StdRng::seed_from_u64(seed);
        let ip = own_ip_towards(entry)?;
        let liars = (1..=count).map(|number| issuer.puppet(format!("liar-{number}"), ip, &mut rng));
        let liars = liars.collect::<Result<Vec<_>>>()?;
        let knowledge = Knowledge {
            adversary: Adversary::new(attack, rng.random()),
            roster: Roster::new(count, count),
            records: liars.iter().map(|liar| liar.record.clone()).collect(),
            members: liars.iter().map(|liar| liar.record.id()).zip(0..).collect(),
            reader: issuer.reader(),
        };
        let gang = Rc::new(Self {
            ids: liars
                .iter()
                .map(|liar| liar.record.id().to_string())
                .collect(),
            liars,
            knowledge: knowledge.into(),
            calls: Cell::default(),
        });
        for liar in 0..count as usize {
            spawn_local(gang.clone().listen(liar));
        }
        Ok(gang)
    }

    /// Whether an id, or the start of one, is a liar's.
    pub fn includes(&self, id: &str) -> bool {
        self.ids.iter().any(|liar| liar.starts_with(id))
    }

    /// The calls that each liar has really managed in a round, on average.
    pub fn calls_per_round(&self, rounds: f64) -> f64 {
        self.calls.get() as f64 / self.liars.len() as f64 / rounds
    }

    /// Makes each round's calls, for ever.
    pub async fn attack(self: &Rc<Self>, entry: SocketAddr, round: Duration) {
        let mut rounds = interval(round);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut running = JoinSet::new();
        loop {
            rounds.tick().await;
            let (calls, scout) = {
                let Knowledge {
                    adversary,
                    roster,
                    records,
                    ..
                } = &mut *self.knowledge.borrow_mut();
                adversary.round += 1;
                let calls = if roster.honest.is_empty() {
                    Vec::new()
                } else {
                    adversary.calls(roster)
                };
                let address = |member: Member| records[member as usize].addresses()[0];
                let calls: Vec<_> = calls
                    .into_iter()
                    .map(|(liar, target)| (liar as usize, address(target)))
                    .collect();
                (calls, adversary.round % 10 == 1)
            };
            while running.try_join_next().is_some() {}
            // Calls that a busy machine has yet to finish are not piled upon.
            let room = (4 * calls.len()).saturating_sub(running.len());
            if scout {
                running.spawn_local(timeout(CALL_TIME, self.clone().call(0, entry, true)));
            }
            for (liar, address) in calls.into_iter().take(room) {
                running.spawn_local(timeout(CALL_TIME, self.clone().call(liar, address, false)));
            }
        }
    }

    /// Greets a daemon. A scout also asks it whom it knows.
    async fn call(self: Rc<Self>, liar: usize, address: SocketAddr, scout: bool) -> Option<()> {
        let link = self.liars[liar].endpoint.dial(address, None).await.ok()?;
        if scout {
            link.send(
                Message::CatchUp {
                    known: Vec::new(),
                    count: MAX_ITEMS as u32,
                }
                .encode(),
            )
            .await
            .ok()?;
        } else {
            link.send(self.liars[liar].hello()).await.ok()?;
        }
        if let Some(news) = self.news(link.certificate().node()) {
            link.send(news.encode()).await.ok()?;
        }
        loop {
            match self.next_message(&link).await? {
                Message::Sample { .. } => break,
                Message::Hello { .. } if !scout => break,
                _ => {}
            }
        }
        link.drain(CALL_TIME).await;
        self.calls.update(|calls| calls + u64::from(!scout));
        Some(())
    }

    fn news(&self, target: NodeId) -> Option<Message> {
        let knowledge = &mut *self.knowledge.borrow_mut();
        if knowledge.roster.honest.is_empty() {
            return None;
        }
        let accused = knowledge.adversary.accusation(&knowledge.roster)?;
        let subject = knowledge.records[accused as usize].id();
        let records = if knowledge.adversary.pushes() {
            knowledge.lie(target, self.liars.len())
        } else {
            Vec::new()
        };
        let reports = vec![Report {
            subject,
            sequence: u64::MAX,
            witnessed: true,
        }];
        Some(Message::News {
            records,
            revocations: Vec::new(),
            reports,
        })
    }

    async fn listen(self: Rc<Self>, liar: usize) {
        while let Some(incoming) = self.liars[liar].endpoint.accept().await {
            if let Ok(link) = incoming {
                spawn_local(self.clone().answer(liar, link));
            }
        }
    }

    async fn answer(self: Rc<Self>, liar: usize, link: Link) -> Option<()> {
        link.send(self.liars[liar].hello()).await.ok()?;
        let mut listed = Vec::new();
        loop {
            match self.next_message(&link).await? {
                Message::Ping => {
                    _ = link.send_datagram(
                        Message::Pong {
                            members: 1,
                            revocations: 0,
                        }
                        .encode(),
                    )
                }
                Message::Pull { count } | Message::CatchUp { count, .. } => {
                    let records = self
                        .knowledge
                        .borrow_mut()
                        .lie(link.certificate().node(), count as usize);
                    link.send(
                        Message::Sample {
                            records,
                            revocations: Vec::new(),
                            more: true,
                            partial: false,
                        }
                        .encode(),
                    )
                    .await
                    .ok()?;
                }
                Message::List { ids, .. } => {
                    let asker = link.certificate().node();
                    listed = self.knowledge.borrow_mut().lie(asker, ids as usize);
                    let ids = listed.iter().map(|record| short_id(&record.id())).collect();
                    link.send(Message::ids(ids, Vec::new()).encode())
                        .await
                        .ok()?;
                }
                Message::Fetch { ids, .. } => {
                    let find = |&id: &u64| listed.iter().find(|it| short_id(&it.id()) == id);
                    let sample = Message::Sample {
                        records: ids.iter().filter_map(find).cloned().collect(),
                        revocations: Vec::new(),
                        more: false,
                        partial: false,
                    };
                    link.send(sample.encode()).await.ok()?;
                }
                _ => {}
            }
        }
    }

    /// The next message, after learning of any members that it names.
    async fn next_message(&self, link: &Link) -> Option<Message> {
        let bytes = link.receive().await.ok()?;
        let knowledge = &mut *self.knowledge.borrow_mut();
        let message = knowledge.reader.read(link, bytes)?;
        match &message {
            Message::Hello { record, .. } => knowledge.learn(record.clone()),
            Message::Sample { records, .. } => records
                .iter()
                .for_each(|record| knowledge.learn(record.clone())),
            _ => {}
        }
        Some(message)
    }
}
