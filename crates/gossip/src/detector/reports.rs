//! Reports of silence, and the limits that keep false ones cheap.
//!
//! A report is passed on before it is checked, so that a death is known everywhere after two
//! timeouts rather than one for each hop. Acting on a report costs tokens, which come back if the
//! probe bears it out.

use std::collections::VecDeque;
use std::time::Duration;

use peerlot_identity::NodeId;
use peerlot_rate::{Rate, TokenBucket};

use crate::Config;
use crate::bounded::BoundedMap;
use crate::limits::MAX_TRACKED_PEERS;

/// Timeouts for which a peer that was just checked is safe from more hearsay.
const HEARSAY_PAUSE: u32 = 30;
/// The same for first-hand reports. It is shorter, so that a false report cannot mask a death.
const WITNESS_PAUSE: u32 = 4;
/// Rounds that one false report costs its sender, and how many it may make at once.
const PER_SENDER: (u32, u32) = (10, 32);
/// The same for all senders together, which bounds the handshakes that liars can cause.
const OVERALL: (u32, u32) = (4, 128);

pub(super) struct Reports {
    timeout: Duration,
    max_queued: usize,
    sender_rate: Rate,
    overall_rate: Rate,
    senders: BoundedMap<NodeId, TokenBucket>,
    /// For hearsay and for first-hand reports. False hearsay reaches every node, and must not use up
    /// the allowance of honest witnesses.
    overall: [TokenBucket; 2],
    /// When a report about each peer was last acted on.
    checked: BoundedMap<NodeId, Duration>,
    queued: VecDeque<Accusation>,
}

/// A report that is being checked.
#[derive(Clone, Copy)]
pub(super) struct Accusation {
    pub subject: NodeId,
    pub sender: NodeId,
    pub witnessed: bool,
}

#[derive(Debug, PartialEq)]
pub(super) enum Reception {
    Queued,
    /// The peer has just been checked.
    Repeated,
    OverLimit,
}

impl Reports {
    pub fn new(config: &Config, seed: u64) -> Self {
        let rate = |(rounds, burst)| Rate::new(config.interval * rounds, burst);
        Self {
            timeout: config.probe_timeout,
            max_queued: config.sampler.memory,
            sender_rate: rate(PER_SENDER),
            overall_rate: rate(OVERALL),
            senders: BoundedMap::new(MAX_TRACKED_PEERS, seed),
            overall: Default::default(),
            checked: BoundedMap::new(MAX_TRACKED_PEERS.max(config.sampler.memory), seed),
            queued: VecDeque::new(),
        }
    }

    pub fn receive(&mut self, accusation: Accusation, now: Duration) -> Reception {
        let pause = match accusation.witnessed {
            true => self.timeout * WITNESS_PAUSE,
            false => self.timeout * HEARSAY_PAUSE,
        };
        let checked = self.checked.get(&accusation.subject);
        if checked.is_some_and(|&then| now < then + pause) {
            return Reception::Repeated;
        }
        let sender = self.senders.entry(accusation.sender, TokenBucket::default);
        let overall = &mut self.overall[usize::from(accusation.witnessed)];
        if self.queued.len() >= self.max_queued
            || !sender.spend(self.sender_rate, now, 1)
            || !overall.spend(self.overall_rate, now, 1)
        {
            return Reception::OverLimit;
        }
        *self.checked.entry(accusation.subject, || now) = now;
        self.queued.push_back(accusation);
        Reception::Queued
    }

    pub fn next(&mut self) -> Option<Accusation> {
        self.queued.pop_front()
    }

    /// The probe failed, so the report was true and costs nothing.
    pub fn confirm(&mut self, accusation: Accusation) {
        self.overall[usize::from(accusation.witnessed)].refund(self.overall_rate);
        if let Some(sender) = self.senders.get_mut(&accusation.sender) {
            sender.refund(self.sender_rate);
        }
    }

    pub fn sweep(&mut self, now: Duration) {
        self.senders.retain(|_, tokens| !tokens.is_full(now));
        let pause = self.timeout * HEARSAY_PAUSE;
        self.checked.retain(|_, &mut then| now < then + pause);
    }

    pub fn entries(&self) -> usize {
        self.senders.len() + self.checked.len() + self.queued.len()
    }
}
