//! Reports of silence, and the limits that keep false ones cheap.
//!
//! A report is passed on before it is checked, so that a death is known everywhere after two
//! timeouts rather than one for each hop. Acting on a report costs tokens, which come back if the
//! probe bears it out.
//!
//! Liars can use up any allowance that they share with others, and hearsay then stops. So a
//! first-hand report needs only tokens of its sender's own, if this node chose the sender as its
//! partner or it is a neighbour that has not been wrong lately. A death then still spreads, one probe to a hop.

use std::collections::VecDeque;
use std::time::Duration;

use peerlot_identity::NodeId;
use peerlot_rate::TokenBucket;

use crate::Config;
use crate::bounded::BoundedMap;
use crate::limits::MAX_TRACKED_PEERS;
use crate::rates::{in_each, once_in};

/// Timeouts for which a peer that was just checked is safe from more hearsay.
const HEARSAY_PAUSE: u32 = 30;
/// The same for first-hand reports. Those wait it out, so that a false report cannot mask a death.
const WITNESS_PAUSE: u32 = 4;
/// Rounds that one false report costs its sender, and how many it may make at once.
const PER_SENDER: (u32, u32) = (10, 32);
/// The same for all senders together, which bounds the handshakes that liars can cause.
const OVERALL: (u32, u32) = (4, 128);
/// The same for the first-hand reports that a neighbour may make beyond that.
const SENDER_RESERVE: (u32, u32) = (600, 2);
/// Such reports in a round, from all senders, and at once. It takes more liars to reach this than
/// there are senders tracked.
const ALL_RESERVES: (u32, u32) = (4, 2 * MAX_TRACKED_PEERS as u32);

pub(super) struct Reports {
    timeout: Duration,
    interval: Duration,
    max_queued: usize,
    senders: BoundedMap<NodeId, Sender>,
    /// For hearsay and for first-hand reports. False hearsay reaches every node, and must not use up
    /// the allowance of honest witnesses.
    overall: [TokenBucket; 2],
    all_reserves: TokenBucket,
    /// When each peer was last checked, or is to be.
    checked: BoundedMap<NodeId, Duration>,
    queued: VecDeque<(Duration, Charge)>,
}

#[derive(Default)]
struct Sender {
    tokens: TokenBucket,
    reserve: TokenBucket,
}

/// What a report says, and who says it.
#[derive(Clone, Copy)]
pub(crate) struct Accusation {
    pub subject: NodeId,
    pub sender: NodeId,
    pub witnessed: bool,
    pub standing: Standing,
}

/// What the sender of a report is to this node.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Standing {
    /// This node chose it.
    Partner,
    /// It chose this node, in a whole cluster. Links last there, and all of a node's own may lie.
    Neighbour,
    /// It chose this node, in a sampled cluster. The next partner is only a few rounds away.
    Caller,
}

/// A report that is being checked, and what paid for it beside its sender's tokens.
#[derive(Clone, Copy)]
pub(super) struct Charge {
    pub accusation: Accusation,
    account: Account,
}

#[derive(Clone, Copy)]
enum Account {
    Overall,
    Partner,
    Reserve,
}

#[derive(Debug, PartialEq)]
pub(super) enum Reception {
    /// It is to be checked. It is `shared` if the overall allowance had room for it.
    Queued {
        shared: bool,
    },
    /// The peer has just been checked, or is about to be.
    Repeated,
    OverLimit,
}

impl Reports {
    pub fn new(config: &Config, seed: u64) -> Self {
        Self {
            timeout: config.probe_timeout,
            interval: config.interval,
            max_queued: config.sampler.memory,
            senders: BoundedMap::new(MAX_TRACKED_PEERS, seed),
            overall: Default::default(),
            all_reserves: TokenBucket::default(),
            checked: BoundedMap::new(MAX_TRACKED_PEERS.max(config.sampler.memory), seed),
            queued: VecDeque::new(),
        }
    }

    pub fn receive(&mut self, accusation: Accusation, now: Duration) -> Reception {
        let checked = self.checked.get(&accusation.subject).copied();
        let due = match checked {
            Some(then) if then > now => return Reception::Repeated,
            Some(then) if accusation.witnessed => now.max(then + self.timeout * WITNESS_PAUSE),
            Some(then) if now < then + self.timeout * HEARSAY_PAUSE => return Reception::Repeated,
            _ => now,
        };
        let has_room = self.queued.len() < self.max_queued;
        let Some(account) = has_room.then(|| self.pay(accusation, now)).flatten() else {
            return Reception::OverLimit;
        };
        *self.checked.entry(accusation.subject, || due) = due;
        let charge = Charge {
            accusation,
            account,
        };
        self.queued.push_back((due, charge));
        let shared = matches!(account, Account::Overall) && due == now;
        Reception::Queued { shared }
    }

    fn pay(&mut self, accusation: Accusation, now: Duration) -> Option<Account> {
        let [own, overall, reserve] =
            [PER_SENDER, OVERALL, SENDER_RESERVE].map(|it| once_in(self.interval, it));
        let all_reserves = in_each(self.interval, ALL_RESERVES);
        let sender = self.senders.entry(accusation.sender, Sender::default);
        // Hearsay is another's word, so it must leave its relay enough to be heard as a witness.
        let needed = if accusation.witnessed {
            1
        } else {
            PER_SENDER.1 / 4
        };
        if !sender.tokens.has(own, now, needed) {
            return None;
        }
        let account = if self.overall[usize::from(accusation.witnessed)].spend(overall, now, 1) {
            Account::Overall
        } else if !accusation.witnessed || accusation.standing == Standing::Caller {
            return None;
        } else if accusation.standing == Standing::Partner {
            Account::Partner
        } else if sender.reserve.has(reserve, now, 1)
            && self.all_reserves.spend(all_reserves, now, 1)
        {
            sender.reserve.charge(reserve, now, 1);
            Account::Reserve
        } else {
            return None;
        };
        sender.tokens.charge(own, now, 1);
        Some(account)
    }

    /// The next report whose time has come.
    pub fn next(&mut self, now: Duration) -> Option<Charge> {
        let position = self.queued.iter().position(|&(due, _)| due <= now)?;
        self.queued.remove(position).map(|(_, charge)| charge)
    }

    /// The probe failed, so the report was true and costs nothing.
    pub fn confirm(&mut self, charge: Charge) {
        let [own, overall, reserve] =
            [PER_SENDER, OVERALL, SENDER_RESERVE].map(|it| once_in(self.interval, it));
        let (accusation, all_reserves) = (charge.accusation, in_each(self.interval, ALL_RESERVES));
        let sender = self.senders.entry(accusation.sender, Sender::default);
        sender.tokens.refund(own);
        match charge.account {
            Account::Overall => self.overall[usize::from(accusation.witnessed)].refund(overall),
            Account::Partner => {}
            Account::Reserve => {
                sender.reserve.refund(reserve);
                self.all_reserves.refund(all_reserves);
            }
        }
    }

    pub fn sweep(&mut self, now: Duration) {
        let owes = |sender: &Sender| !sender.tokens.is_full(now) || !sender.reserve.is_full(now);
        self.senders.retain(|_, sender| owes(sender));
        let pause = self.timeout * HEARSAY_PAUSE;
        self.checked.retain(|_, &mut then| now < then + pause);
    }

    pub fn entries(&self) -> usize {
        self.senders.len() + self.checked.len() + self.queued.len()
    }
}
