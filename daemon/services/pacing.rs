//! When the node's services may change.
//!
//! Each change is a signed record, and peers pass on only so many of one node's. A withdrawal must
//! get through at once, so it is offers that wait: for half of that allowance to be unused, and for
//! longer each time that their service has been withdrawn lately.

use std::collections::BTreeMap;
use std::time::Duration;

use peerlot_gossip::limits::RECORD_CHANGES;
use peerlot_rate::{Rate, TokenBucket};

/// The changes that offers leave for withdrawals, tags, addresses, certificates and the leave.
const RESERVE: u32 = RECORD_CHANGES.1 / 2;
/// Rounds after which an offer no longer waits for that, as when tags change without pause.
const LONGEST_WAIT_ROUNDS: u32 = 40;
/// Withdrawals in a row that delay nothing, so that an application can restart.
const FREE_WITHDRAWALS: u32 = 2;
/// The later ones delay the next offer by 1, 2, 4, 8 and then always 16 units.
const MAX_DOUBLINGS: u32 = 4;
/// Units without a withdrawal after which the earlier ones are forgotten.
const MEMORY_UNITS: u32 = 60;

pub struct Pacing {
    round: Duration,
    /// A round, but at most a second: applications come and go no slower where rounds are long.
    unit: Duration,
    /// The allowance as peers count it.
    allowance: TokenBucket,
    next_change: Duration,
    last_offer: Duration,
    /// By name. Only what was offered can be withdrawn, so the allowance bounds this too.
    withdrawals: BTreeMap<String, Withdrawals>,
}

#[derive(Default)]
struct Withdrawals {
    count: u32,
    last: Duration,
}

impl Pacing {
    pub fn new(round: Duration) -> Self {
        Self {
            round,
            unit: round.min(Duration::from_secs(1)),
            allowance: TokenBucket::default(),
            next_change: Duration::ZERO,
            last_offer: Duration::ZERO,
            withdrawals: BTreeMap::new(),
        }
    }

    /// How often to look again while a change waits.
    pub fn tick(&self) -> Duration {
        self.unit / 10
    }

    fn rate(&self) -> Rate {
        Rate::new(self.round * RECORD_CHANGES.0, RECORD_CHANGES.1)
    }

    fn is_ample(&self, now: Duration) -> bool {
        self.allowance.has(self.rate(), now, RESERVE + 1)
    }

    /// Counts a record that the node has signed, for whatever reason.
    pub fn signed(&mut self, now: Duration) {
        self.allowance.spend(self.rate(), now, 1);
    }

    /// Whether the changes since the last have been gathered for long enough.
    pub fn may_change(&self, now: Duration) -> bool {
        now >= self.next_change
    }

    pub fn may_offer(&self, now: Duration) -> bool {
        self.is_ample(now) || now >= self.last_offer + self.round * LONGEST_WAIT_ROUNDS
    }

    /// Whether this service has been withdrawn too often to be offered yet.
    pub fn is_damped(&self, name: &str, now: Duration) -> bool {
        self.withdrawals.get(name).is_some_and(|it| {
            let doublings = it.count.checked_sub(FREE_WITHDRAWALS + 1);
            doublings.is_some_and(|n| now < it.last + self.unit * (1 << n.min(MAX_DOUBLINGS)))
        })
    }

    pub fn withdrew(&mut self, name: &str, now: Duration) {
        let memory = self.unit * MEMORY_UNITS;
        self.withdrawals.retain(|_, it| now < it.last + memory);
        let withdrawals = self.withdrawals.entry(name.to_owned()).or_default();
        (withdrawals.count, withdrawals.last) = (withdrawals.count.saturating_add(1), now);
    }

    /// Notes a change of the services. The next is gathered for longer once the reserve is in use.
    pub fn changed(&mut self, has_offer: bool, now: Duration) {
        self.next_change = now + self.unit / if self.is_ample(now) { 10 } else { 2 };
        if has_offer {
            self.last_offer = now;
        }
    }
}
