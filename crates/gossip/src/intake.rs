//! The gate between a peer's bytes and the state machine: rate limits, decoding and signatures.

use std::time::Duration;

use bytes::Bytes;
use peerlot_identity::{NodeId, Verifier, VerifyError};
use peerlot_rate::{Rate, TokenBucket};
use prost::Message as _;

use crate::bounded::BoundedMap;
use crate::limits::{
    MAX_ITEMS, MAX_MESSAGE_BYTES, MAX_REVOCATIONS, MAX_SHORT_IDS, MAX_TRACKED_PEERS,
};
use crate::wire::{Frame, Kind};
use crate::{Config, Counters, Message, Now, Refusal, Report};

/// Work a peer may cause each round, in messages. Honest peers send about 25 at their busiest.
const WORK_PER_ROUND: u32 = 200;
/// Lets the largest memory and every revocation be fetched in one go.
const WORK_BURST: u32 = 8000;
/// Every so many bytes count as one more message.
const BYTES_PER_WORK: usize = 4096;
/// Every so many records asked for count as one more message.
const RECORDS_PER_WORK: u32 = 16;
/// And every so many short ids.
const SHORT_IDS_PER_WORK: u32 = 128;
/// What a fetch costs beyond its records, since it goes through the whole memory.
const FETCH_WORK: u32 = 8;
/// What a new link or a catch-up costs: about a millisecond each.
const HEAVY_WORK: u32 = 40;
/// Signature checks a peer may cause each round, beyond those of one pull.
const CHECKS_PER_ROUND: u32 = 192;

/// Something that no honest peer does. Close its link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", .0.name().replace('_', " "))]
pub struct Offence(pub Refusal);

/// Turns bytes into [`Message`]s, at a bounded cost for each peer.
pub struct Intake {
    verifier: Verifier,
    work: Rate,
    checks: Rate,
    /// By key, not by link, so that dialling again earns nothing.
    accounts: BoundedMap<NodeId, Account>,
}

#[derive(Default)]
struct Account {
    work: TokenBucket,
    checks: TokenBucket,
}

impl Intake {
    /// An intake that accepts what `verifier` does. `seed` keys its hash table.
    pub fn new(config: &Config, verifier: Verifier, seed: u64) -> Self {
        // A slow round must not shrink the allowance for probes and news, which keep their pace.
        let round = config.interval.min(Duration::from_secs(1));
        let sampler = &config.sampler;
        Self {
            verifier,
            work: Rate::new(round / WORK_PER_ROUND, WORK_BURST),
            checks: Rate::new(
                round / (CHECKS_PER_ROUND + 2 * sampler.batch as u32),
                (2 * sampler.memory + MAX_REVOCATIONS) as u32,
            ),
            accounts: BoundedMap::new(MAX_TRACKED_PEERS, seed),
        }
    }

    /// The verifier, to check something local or to replace it when the authorities change.
    pub fn verifier(&mut self) -> &mut Verifier {
        &mut self.verifier
    }

    /// Charges a peer for a link that it opened.
    pub fn admit_link(
        &mut self,
        now: Now,
        peer: NodeId,
        counters: &mut Counters,
    ) -> Result<(), Offence> {
        self.spend(now, peer, HEAVY_WORK)
            .inspect_err(|offence| counters.refuse(offence.0, 1))
    }

    /// Decodes and verifies one message. Items that an honest peer might send but this node cannot
    /// use are left out, and a message of an unknown kind gives `None`. Every refusal is counted.
    pub fn open(
        &mut self,
        now: Now,
        peer: NodeId,
        bytes: Bytes,
        counters: &mut Counters,
    ) -> Result<Option<Message>, Offence> {
        let opened = self.decode(now, peer, bytes, counters);
        if let Err(offence) = opened {
            counters.refuse(offence.0, 1);
        }
        opened
    }

    fn decode(
        &mut self,
        now: Now,
        peer: NodeId,
        bytes: Bytes,
        counters: &mut Counters,
    ) -> Result<Option<Message>, Offence> {
        if bytes.len() > MAX_MESSAGE_BYTES {
            return Err(Offence(Refusal::TooLarge));
        }
        self.spend(now, peer, 1 + (bytes.len() / BYTES_PER_WORK) as u32)?;
        let frame = Frame::decode(bytes).map_err(|_| Offence(Refusal::Malformed))?;
        let reply_work = |count: u32| count.min(MAX_ITEMS as u32) / RECORDS_PER_WORK;
        let revocation = |verifier: &mut Verifier, bytes: &[u8]| verifier.revocation(bytes);
        let message = match frame.kind {
            None => {
                counters.refuse(Refusal::UnknownMessage, 1);
                return Ok(None);
            }
            Some(Kind::Hello(hello)) => {
                let mut records =
                    self.verify(now, peer, &[hello.record], counters, Verifier::record)?;
                let Some(record) = records.pop() else {
                    return Ok(None);
                };
                Message::Hello {
                    record,
                    instance: hello.instance,
                }
            }
            Some(Kind::Ping(ping)) if ping.checkup => Message::Checkup {
                dial_back: ping.dial_back,
            },
            Some(Kind::Ping(_)) => Message::Ping,
            Some(Kind::Opinion(opinion)) => Message::Opinion {
                unix: opinion.unix,
                reached: opinion.reached,
            },
            Some(Kind::Pong(pong)) => Message::Pong {
                members: pong.members,
                revocations: pong.revocations,
            },
            Some(Kind::Pull(pull)) if pull.ids > 0 => {
                let listed = pull.ids.min(MAX_SHORT_IDS as u32);
                self.spend(now, peer, listed / SHORT_IDS_PER_WORK)?;
                Message::list(pull.ids, pull.count)
            }
            Some(Kind::Ids(ids))
                if ids.live.len() + ids.absent.len() <= MAX_SHORT_IDS + MAX_ITEMS =>
            {
                Message::ids(ids.live, ids.absent)
            }
            Some(Kind::Fetch(fetch)) if fetch.ids.len() <= MAX_ITEMS => {
                self.spend(now, peer, FETCH_WORK + reply_work(fetch.ids.len() as u32))?;
                Message::fetch(fetch.ids)
            }
            Some(Kind::Ids(_) | Kind::Fetch(_)) => return Err(Offence(Refusal::TooLarge)),
            Some(Kind::Pull(pull)) => {
                self.spend(now, peer, reply_work(pull.count))?;
                Message::Pull { count: pull.count }
            }
            Some(Kind::CatchUp(request)) => {
                self.spend(now, peer, HEAVY_WORK + reply_work(request.count))?;
                Message::CatchUp {
                    known: request.known,
                    count: request.count,
                }
            }
            Some(Kind::Sample(sample)) => Message::Sample {
                revocations: self.verify(now, peer, &sample.revocations, counters, revocation)?,
                records: self.verify(now, peer, &sample.records, counters, Verifier::record)?,
                more: sample.more,
                partial: sample.partial,
            },
            Some(Kind::News(news)) => Message::News {
                reports: reports(&news.reports)?,
                revocations: self.verify(now, peer, &news.revocations, counters, revocation)?,
                records: self.verify(now, peer, &news.records, counters, Verifier::record)?,
            },
        };
        Ok(Some(message))
    }

    fn spend(&mut self, now: Now, peer: NodeId, work: u32) -> Result<(), Offence> {
        let account = self.accounts.entry(peer, Account::default);
        let affordable = account.work.spend(self.work, now.elapsed, work);
        if affordable {
            Ok(())
        } else {
            Err(Offence(Refusal::PeerRate))
        }
    }

    fn verify<T>(
        &mut self,
        now: Now,
        peer: NodeId,
        items: &[Bytes],
        counters: &mut Counters,
        check: impl Fn(&mut Verifier, &[u8]) -> Result<T, VerifyError>,
    ) -> Result<Vec<T>, Offence> {
        if items.len() > MAX_ITEMS {
            return Err(Offence(Refusal::TooLarge));
        }
        let budget = &mut self.accounts.entry(peer, Account::default).checks;
        let mut verified = Vec::with_capacity(items.len());
        for (done, item) in items.iter().enumerate() {
            if !budget.has(self.checks, now.elapsed, 1) {
                counters.refuse(Refusal::SignatureBudget, (items.len() - done) as u64);
                break;
            }
            let before = self.verifier.signature_checks();
            let outcome = check(&mut self.verifier, item);
            budget.charge(
                self.checks,
                now.elapsed,
                (self.verifier.signature_checks() - before) as u32,
            );
            match outcome {
                Ok(item) => verified.push(item),
                Err(VerifyError::BadSignature) => {
                    return Err(Offence(Refusal::BadSignature));
                }
                // An honest peer relays these while authorities or releases overlap.
                Err(VerifyError::UnknownAuthority { .. }) => {
                    counters.refuse(Refusal::UnknownAuthority, 1)
                }
                Err(_) => counters.refuse(Refusal::Malformed, 1),
            }
        }
        Ok(verified)
    }
}

fn reports(encoded: &[crate::wire::Report]) -> Result<Vec<Report>, Offence> {
    if encoded.len() > MAX_ITEMS {
        return Err(Offence(Refusal::TooLarge));
    }
    encoded
        .iter()
        .map(|report| {
            let key = report.subject[..]
                .try_into()
                .map_err(|_| Offence(Refusal::Malformed))?;
            Ok(Report {
                subject: NodeId::from_bytes(key),
                sequence: report.sequence,
                witnessed: report.witnessed,
            })
        })
        .collect()
}
