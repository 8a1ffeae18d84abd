//! `peerlot-lab flood`: one certified member and one stranger send a real daemon all they can.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytes::Bytes;
use peerlot_gossip::limits::{MAX_INBOUND_LINKS_PER_PEER, MAX_ITEMS};
use peerlot_gossip::{MAX_MESSAGE_BYTES, Message, Report};
use peerlot_identity::{NodeId, Record};
use rand::rngs::StdRng;
use rand::{Rng, RngExt, SeedableRng};
use tokio::net::UdpSocket;
use tokio::task::{spawn_local, yield_now};
use tokio::time::{Instant, sleep, timeout};

use super::member::{Issuer, Puppet, claims};
use super::testnet::Testnet;
use crate::program::Binary;

const HONEST: usize = 8;
/// Links that the member works at once: many more would only displace each other.
const MEMBER_LINKS: usize = MAX_INBOUND_LINKS_PER_PEER + 1;
/// Handshakes that the stranger has under way.
const STRANGER_DIALS: usize = 64;
/// After this long a dial or a send is given up, so that the attacker never sits idle.
const IMPATIENCE: Duration = Duration::from_millis(500);

#[derive(clap::Parser)]
pub struct Args {
    /// How long to send for, at most ten minutes
    #[arg(long = "for", default_value = "60s", value_parser = humantime::parse_duration)]
    duration: Duration,
    #[command(flatten)]
    binary: Binary,
}

#[derive(Default)]
struct Outcome {
    idle_mib: f64,
    peak_mib: f64,
    looks: u32,
    /// Looks at which some honest daemon did not serve every other.
    incomplete: u32,
    slowest_call: Duration,
    refusals: Vec<(String, u64)>,
    received: u64,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    ensure!(
        args.duration <= Duration::from_secs(600),
        "--for is at most 10m"
    );
    let outcome = super::block_on(besiege(args, seed))?;
    let allowed = 2.0 * outcome.idle_mib + 32.0;
    println!(
        "received              {:.0} MB",
        outcome.received as f64 / 1e6
    );
    println!(
        "resident memory       {:.1} MiB idle, {:.1} MiB at most ({allowed:.1} allowed)",
        outcome.idle_mib, outcome.peak_mib
    );
    println!(
        "honest peer missing   in {} of {} looks",
        outcome.incomplete, outcome.looks
    );
    println!("slowest API call      {:.1?}", outcome.slowest_call);
    for (reason, count) in &outcome.refusals {
        println!("refused               {count} {reason}");
    }
    ensure!(
        outcome.peak_mib < allowed && outcome.incomplete == 0,
        "the daemon did not withstand the flood"
    );
    Ok(())
}

async fn besiege(args: &Args, seed: u64) -> Result<Outcome> {
    let testnet = Testnet::start(&args.binary.path()?, HONEST, &[]).await?;
    let mut outcome = Outcome::default();
    let converged = async {
        while !all_served(&testnet, &mut outcome).await? {
            sleep(Duration::from_millis(50)).await;
        }
        anyhow::Ok(())
    };
    timeout(Duration::from_secs(60), converged).await??;
    outcome.idle_mib = testnet.resident_mib()?.0;

    let mut rng = StdRng::seed_from_u64(seed);
    let (target, duration) = (testnet.entry, args.duration);
    // A thread each, so that neither attacker slows the other or the measuring.
    let attackers = [
        (testnet.issuer.clone(), true),
        (testnet.issuer.stranger(&mut rng), false),
    ]
    .map(|(issuer, certified)| {
        let rng = StdRng::from_rng(&mut rng);
        thread::spawn(move || super::block_on(attack(issuer, certified, target, duration, rng)))
    });
    while !attackers.iter().all(thread::JoinHandle::is_finished) {
        outcome.incomplete += u32::from(!all_served(&testnet, &mut outcome).await?);
        outcome.looks += 1;
        sleep(Duration::from_millis(100)).await;
    }
    for attacker in attackers {
        attacker.join().expect("an attacker panicked")?;
    }
    outcome.peak_mib = testnet.resident_mib()?.1;
    let status = testnet.clients[0].status().await?;
    outcome.received = status
        .counters
        .get("bytes_received")
        .copied()
        .unwrap_or_default();
    outcome.refusals = status
        .refusals
        .into_iter()
        .filter(|&(_, count)| count > 0)
        .collect();
    Ok(outcome)
}

async fn all_served(testnet: &Testnet, outcome: &mut Outcome) -> Result<bool> {
    let mut complete = true;
    for client in &testnet.clients {
        let asked = Instant::now();
        let peers = client.peers(HONEST as u32 * 2).await?;
        outcome.slowest_call = outcome.slowest_call.max(asked.elapsed());
        complete &= peers
            .iter()
            .filter(|peer| peer.name.starts_with("node-"))
            .count()
            == HONEST - 1;
    }
    Ok(complete)
}

async fn attack(
    issuer: Issuer,
    certified: bool,
    target: SocketAddr,
    duration: Duration,
    mut rng: StdRng,
) -> Result<()> {
    let puppet = Arc::new(issuer.puppet("flooder".into(), Ipv4Addr::LOCALHOST.into(), &mut rng)?);
    for _ in 0..if certified {
        MEMBER_LINKS
    } else {
        STRANGER_DIALS
    } {
        spawn_local(hammer(
            puppet.clone(),
            target,
            certified,
            StdRng::from_rng(&mut rng),
        ));
    }
    // Noise from the member too would only crowd out its own, dearer messages.
    if !certified {
        spawn_local(spray(target, rng));
    }
    sleep(duration).await;
    Ok(())
}

/// Dials again and again, and sends on each link until it is closed.
async fn hammer(puppet: Arc<Puppet>, target: SocketAddr, certified: bool, mut rng: StdRng) {
    loop {
        let Ok(Ok(link)) = timeout(IMPATIENCE, puppet.endpoint.dial(target, None)).await else {
            continue;
        };
        let mut message = puppet.hello();
        while matches!(timeout(IMPATIENCE, link.send(message)).await, Ok(Ok(()))) && certified {
            link.send_datagram(Message::Ping.encode());
            message = costly_message(&puppet, &mut rng);
            yield_now().await;
        }
        link.drain(IMPATIENCE).await;
    }
}

/// Something valid that makes the daemon work or hold bytes, or now and then something oversized.
fn costly_message(puppet: &Puppet, rng: &mut StdRng) -> Bytes {
    let count = MAX_ITEMS as u32;
    let news = |records, reports| Message::News {
        records,
        revocations: Vec::new(),
        reports,
    };
    let message = match rng.random_range(0..64) {
        0 => return vec![0x3a; MAX_MESSAGE_BYTES].into(),
        1..16 => Message::CatchUp {
            known: (0..30_000).collect(),
            count,
        },
        16..24 => Message::Pull { count },
        24..28 => Message::list(u32::MAX, count),
        28..31 => Message::fetch((0..count.into()).collect()),
        31 => Message::checkup(true),
        32..48 => {
            let report = |_| Report {
                subject: NodeId::from_bytes(rng.random()),
                sequence: 0,
                witnessed: true,
            };
            news(Vec::new(), (0..count).map(report).collect())
        }
        _ => {
            let address = puppet.endpoint.local_addr();
            let sign = |_| {
                Record::sign(
                    &puppet.key,
                    puppet.record.certificate(),
                    &claims(address, rng.random::<u64>() >> 8),
                )
            };
            news((0..16).flat_map(sign).map(Arc::new).collect(), Vec::new())
        }
    };
    message.encode()
}

/// Sends packets that look like the start of a QUIC handshake, and are noise from there on.
async fn spray(target: SocketAddr, mut rng: StdRng) -> Result<()> {
    /// Long header, version 1, an 8-byte connection id; then no source id, no token, and a length.
    const BEFORE_ID: [u8; 6] = [0xc3, 0, 0, 0, 1, 8];
    const AFTER_ID: [u8; 4] = [0, 0, 0x44, 0x9e];
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let mut packet = [0; 1200];
    loop {
        rng.fill_bytes(&mut packet);
        packet[..6].copy_from_slice(&BEFORE_ID);
        packet[14..18].copy_from_slice(&AFTER_ID);
        socket.send_to(&packet, target).await?;
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn a_flooded_daemon_refuses_the_excess_and_keeps_answering() {
        let outcome =
            super::super::block_on(besiege(&Args::parse_from(["flood", "--for", "4s"]), 1))
                .unwrap();
        let refused = |reasons: &[&str]| {
            outcome
                .refusals
                .iter()
                .any(|(reason, _)| reasons.contains(&reason.as_str()))
        };
        assert!(
            refused(&["peer_rate", "link_limit"]),
            "{:?}",
            outcome.refusals
        );
        assert!(
            refused(&["handshake", "handshake_limit"]),
            "{:?}",
            outcome.refusals
        );
        assert!(outcome.looks > outcome.incomplete);
    }
}
