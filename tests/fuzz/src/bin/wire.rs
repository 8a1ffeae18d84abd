//! Wire messages, through the intake and on into a node.
//!
//! The input is a script for the node's surroundings: links open and close, time passes, and
//! members send either any bytes at all, or well-formed messages of validly signed records.

#![no_main]

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use bytes::Bytes;
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use peerlot_fuzz::{Member, NOW, authority, authority_key, seed_corpus};
use peerlot_gossip::{
    ChangeKind, Config, Effect, Intake, LinkId, MAX_MESSAGE_BYTES, Message, Node, Now, Profile,
    Remembered, Report,
};
use peerlot_identity::{NodeId, Record, Revocation, Verifier};

const ACCEPT: u8 = 0;
const CONNECT: u8 = 1;
const CLOSE: u8 = 2;
const WAIT: u8 = 3;
const SEND_BYTES: u8 = 4;
const SEND_MESSAGE: u8 = 5;
const MESSAGE_KINDS: u8 = 7;

/// The node under test is the first.
static MEMBERS: LazyLock<Vec<Member>> = LazyLock::new(|| (1..=8).map(Member::new).collect());
static RECORDS: LazyLock<Vec<Arc<Record>>> = LazyLock::new(|| {
    let versions = |member: &Member| {
        [
            member.record(|_| {}),
            member.record(|it| it.sequence = u64::MAX),
            member.record(|it| (it.sequence, it.left) = (NOW + 1, true)),
            member.record(|it| (it.sequence, it.addresses) = (NOW + 2, vec![MEMBERS[7].address])),
            member.record(|it| (it.sequence, it.expires) = (NOW + 3, NOW + 5)),
            member.record(|it| {
                (it.sequence, it.addresses) = (NOW + 4, vec![([192, 0, 2, 1], 1).into()])
            }),
        ]
    };
    MEMBERS.iter().flat_map(versions).map(Arc::new).collect()
});
static REVOCATIONS: LazyLock<Vec<Revocation>> = LazyLock::new(|| {
    let revoke = |member: &Member| authority_key().revoke(member.key.id(), NOW);
    MEMBERS.iter().map(revoke).collect()
});
/// Lent to each run, so that its cache spares them all but the first signature checks.
static VERIFIER: LazyLock<Mutex<Verifier>> =
    LazyLock::new(|| Verifier::new(vec![authority()]).into());

/// For each kind of message, a script in which a member calls, greets and sends one as bytes.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    (0..MESSAGE_KINDS).map(|kind| {
        let hello = Message::Hello {
            record: Arc::new(MEMBERS[1].record(|_| {})),
            instance: 1,
        };
        let other = message(&mut Unstructured::new(&[&[kind][..], &[13; 40]].concat())).unwrap();
        let mut script = vec![16, CONNECT, 0, 1, ACCEPT, 1];
        for bytes in [hello.encode(), other.encode()] {
            script.extend([SEND_BYTES, 0]);
            script.extend((bytes.len() as u16).to_le_bytes());
            script.extend(bytes);
        }
        script.extend([WAIT, 50, SEND_MESSAGE, 0, kind]);
        script
    })
}

fn some<T: Clone>(script: &mut Unstructured, pool: &[T]) -> Result<Vec<T>> {
    (0..script.int_in_range(0..=5)?)
        .map(|_| script.choose(pool).cloned())
        .collect()
}

fn message(script: &mut Unstructured) -> Result<Message> {
    Ok(match script.int_in_range(0..=MESSAGE_KINDS - 1)? {
        0 => Message::Hello {
            record: script.choose(&RECORDS)?.clone(),
            instance: 1,
        },
        1 => Message::Ping,
        2 => Message::Pong {
            members: script.arbitrary::<u8>()?.into(),
            revocations: script.arbitrary::<u8>()?.into(),
        },
        3 => Message::Pull {
            count: script.arbitrary()?,
        },
        4 => Message::CatchUp {
            known: some(script, &RECORDS)?
                .iter()
                .map(|it| it.fingerprint())
                .collect(),
            count: script.arbitrary()?,
        },
        5 => Message::Sample {
            partial: script.arbitrary()?,
            records: some(script, &RECORDS)?,
            revocations: some(script, &REVOCATIONS)?,
            more: script.arbitrary()?,
        },
        _ => {
            let report = |record: &Arc<Record>| Report {
                subject: record.id(),
                sequence: record.sequence(),
                witnessed: record.sequence() % 2 == 0,
            };
            Message::News {
                records: some(script, &RECORDS)?,
                revocations: some(script, &REVOCATIONS)?,
                reports: some(script, &RECORDS)?.iter().map(report).collect(),
            }
        }
    })
}

struct Driver {
    node: Node,
    intake: Intake,
    memory: usize,
    elapsed: Duration,
    dials: Vec<(LinkId, Option<NodeId>)>,
    links: Vec<(LinkId, NodeId)>,
    /// What a watcher of the changes would believe to be served.
    watched: BTreeMap<NodeId, Arc<Record>>,
}

fn at(elapsed: Duration) -> Now {
    Now {
        elapsed,
        unix: NOW + elapsed.as_secs(),
    }
}

impl Driver {
    fn new(memory: usize) -> Self {
        let mut config = Config::default();
        config.sampler.memory = memory;
        let own = &MEMBERS[0];
        let profile = Profile {
            certificate: own.certificate.clone(),
            addresses: vec![own.address],
            tags: BTreeMap::new(),
        };
        let (start, nothing) = (at(Duration::ZERO), Remembered::default());
        Self {
            intake: Intake::new(&config, Verifier::new(Vec::new()), 0),
            node: Node::new(start, config, own.key.clone(), profile, nothing, [0; 32]).unwrap(),
            memory,
            elapsed: Duration::ZERO,
            dials: Vec::new(),
            links: Vec::new(),
            watched: BTreeMap::new(),
        }
    }

    fn step(&mut self, script: &mut Unstructured) -> Result<()> {
        let now = at(self.elapsed);
        match script.int_in_range(ACCEPT..=SEND_MESSAGE)? {
            ACCEPT => {
                let member = script.choose(&MEMBERS)?;
                let link = self.node.accepted(now, member.address, &member.certificate);
                self.links.push((link, member.key.id()));
            }
            CONNECT => {
                let (link, expected) = self.dials.swap_remove(pick(script, self.dials.len())?);
                let any = script.choose(&MEMBERS)?;
                let dialled = MEMBERS.iter().find(|it| Some(it.key.id()) == expected);
                let member = dialled.unwrap_or(any);
                self.node.connected(now, link, &member.certificate);
                self.links.push((link, member.key.id()));
            }
            CLOSE => {
                let (link, _) = self.links.swap_remove(pick(script, self.links.len())?);
                self.node.closed(now, link, script.arbitrary()?);
            }
            WAIT => {
                self.elapsed += Duration::from_millis(100) * script.arbitrary::<u8>()?.into();
                self.node.advance(at(self.elapsed));
            }
            kind => {
                let (link, peer) = self.links[pick(script, self.links.len())?];
                let bytes = if kind == SEND_BYTES {
                    let length = usize::from(script.arbitrary::<u16>()?).min(script.len());
                    Bytes::copy_from_slice(script.bytes(length)?)
                } else {
                    message(script)?.encode()
                };
                match self.intake.open(now, peer, bytes, self.node.counters_mut()) {
                    Ok(Some(message)) => self.node.receive(now, link, message),
                    Ok(None) => {}
                    Err(_) => self.node.closed(now, link, false),
                }
            }
        }
        Ok(())
    }

    fn carry_out_effects(&mut self) {
        use ChangeKind::{Added, Recovered, Updated};
        while let Some(effect) = self.node.poll_effect() {
            match effect {
                Effect::Dial {
                    link,
                    address,
                    expect,
                } => {
                    assert!(address.ip().is_loopback(), "a dial crosses scopes");
                    self.dials.push((link, expect));
                }
                Effect::Send { message, .. } => {
                    assert!(message.encode().len() <= MAX_MESSAGE_BYTES)
                }
                Effect::Close { link, .. } => {
                    self.dials.retain(|&(dial, _)| dial != link);
                    self.links.retain(|&(open, _)| open != link);
                }
                Effect::ResolveSeeds => drop(
                    self.node
                        .dial_seeds(at(self.elapsed), &[MEMBERS[1].address]),
                ),
                Effect::Changed(change) if matches!(change.kind, Added | Recovered | Updated) => {
                    self.watched.insert(change.record.id(), change.record);
                }
                Effect::Changed(change) => drop(self.watched.remove(&change.record.id())),
                _ => {}
            }
        }
    }

    fn check(&self) {
        assert_eq!(self.node.peers().count(), self.watched.len());
        assert!(self.watched.len() + self.node.withheld_count() <= self.memory);
        for record in self.node.peers() {
            let (id, print) = (record.id(), record.fingerprint());
            assert_eq!(self.watched[&id].fingerprint(), print);
            assert!(RECORDS.iter().any(|signed| signed.fingerprint() == print));
            assert!(id != self.node.id() && !record.has_left() && !self.node.is_revoked(&id));
        }
    }
}

/// Always reads one byte, so that the rest of a script keeps its meaning as links come and go.
fn pick(script: &mut Unstructured, count: usize) -> Result<usize> {
    let index = usize::from(script.arbitrary::<u8>()?).checked_rem(count);
    index.ok_or(libfuzzer_sys::arbitrary::Error::EmptyChoose)
}

fuzz_target!(init: seed_corpus(seeds()), |input: &[u8]| {
    let Some((&memory, script)) = input.split_first() else { return };
    // Small enough for the node to hold only a sample, or large enough for everyone.
    let mut driver = Driver::new(usize::from(memory % 32).max(1));
    let mut verifier = VERIFIER.lock().unwrap();
    std::mem::swap(&mut *verifier, driver.intake.verifier());
    let mut script = Unstructured::new(script);
    driver.carry_out_effects();
    while !script.is_empty() {
        // A step that has no link to act on is skipped.
        let _ = driver.step(&mut script);
        driver.carry_out_effects();
        driver.check();
    }
    std::mem::swap(&mut *verifier, driver.intake.verifier());
});
