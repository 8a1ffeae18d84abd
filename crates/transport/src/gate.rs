//! Decides which incoming handshakes to spend memory and signatures on.
//!
//! Before a handshake all we know of a caller is its address, so each attempt is charged to
//! accounts by address. An account allows so many handshakes at once, and so many failures a
//! second. Successes cost nothing, so an honest crowd is never slowed by its own past.
//!
//! - Callers whose address may be forged share one small account. Once that is full they must
//!   echo a Retry token (RFC 9000, section 8.1), so nobody can run up another's account.
//! - A validated address pays for itself, for its network and for all newcomers. The narrower
//!   account is the stricter, so one noisy socket does not shut out its neighbours.
//! - An address where a member last proved its key pays for itself and into a reserve that
//!   strangers cannot reach.
//! - When the newcomers' or the members' places are all taken, a stalled handshake gives up its
//!   place, so that holding places is no way to keep others out.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use peerlot_identity::NodeId;
use peerlot_rate::{Rate, TokenBucket};

/// Members whose address is remembered: as many as a default sample holds.
const MAX_MEMBERS: usize = 1024;
/// Handshakes by one key. An honest node keeps its link, and so needs one now and then.
const MEMBER_HANDSHAKES: Rate = Rate::per_second(32, 64);
/// How often idle accounts are forgotten. The failure rates bound how many arise meanwhile.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Validation stays on until callers have paused this long. Otherwise the repeat of a packet that
/// got a Retry could be admitted, and would start a handshake that nobody finishes.
const VALIDATION_HOLD: Duration = Duration::from_millis(500);

/// A handshake takes one round trip, so one that is older than this may be displaced.
const STALLED_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum AccountId {
    Unvalidated,
    Address(SocketAddr),
    Network(IpAddr),
    Newcomers,
    Members,
}

impl AccountId {
    fn network(address: SocketAddr) -> Self {
        Self::Network(match address.ip() {
            // One host often has a whole /64.
            IpAddr::V6(ip) if !ip.is_loopback() => Ipv6Addr::from(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        })
    }

    /// Handshakes at once, and failures. In all, 400 handshakes of about 40 KiB each.
    fn limits(self) -> (u32, Rate) {
        match self {
            Self::Unvalidated => (16, Rate::per_second(4, 16)),
            Self::Address(_) => (8, Rate::per_second(4, 16)),
            // A testnet is hundreds of honest nodes on one loopback address.
            Self::Network(ip) if ip.is_loopback() => (224, Rate::per_second(64, 256)),
            Self::Network(_) => (64, Rate::per_second(16, 64)),
            Self::Newcomers => (256, Rate::per_second(128, 512)),
            Self::Members => (128, Rate::per_second(128, 512)),
        }
    }
}

#[derive(Debug, Default)]
struct Account {
    pending: u32,
    failures: TokenBucket,
}

#[derive(Debug)]
struct Member {
    address: SocketAddr,
    last_seen: Instant,
    handshakes: TokenBucket,
}

/// An admitted handshake, to be handed back to [`Gate::finish`].
#[derive(Debug, PartialEq)]
pub(crate) struct Ticket {
    address: SocketAddr,
    accounts: Vec<AccountId>,
    pub(crate) serial: u64,
    /// The stalled handshake whose place this one took, which must now be ended.
    pub(crate) displaces: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Denial {
    /// The caller must first prove its address.
    Validate,
    /// Too many handshakes are under way; there will soon be room.
    Crowded,
    /// Too many have failed lately.
    Failing,
}

#[derive(Debug)]
pub(crate) struct Gate {
    accounts: HashMap<AccountId, Account>,
    /// One address a key, so that a member cannot fill the reserve from many ports.
    members: HashMap<NodeId, Member>,
    member_at: HashMap<SocketAddr, NodeId>,
    /// The handshakes under way, oldest first: the widest account of each, and when it began.
    under_way: BTreeMap<u64, (AccountId, Instant)>,
    issued: u64,
    /// The origin of the token buckets' clock.
    started: Instant,
    swept: Instant,
    validate_until: Instant,
}

impl Gate {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            accounts: HashMap::new(),
            members: HashMap::new(),
            member_at: HashMap::new(),
            under_way: BTreeMap::new(),
            issued: 0,
            started: now,
            swept: now,
            validate_until: now,
        }
    }

    pub(crate) fn admit(
        &mut self,
        address: SocketAddr,
        validated: bool,
        now: Instant,
    ) -> Result<Ticket, Denial> {
        if now >= self.swept + SWEEP_INTERVAL {
            self.swept = now;
            let elapsed = now - self.started;
            self.accounts
                .retain(|_, account| account.pending > 0 || !account.failures.is_full(elapsed));
        }
        if !validated {
            if now >= self.validate_until
                && let Ok(ticket) = self.open(address, &[AccountId::Unvalidated], now)
            {
                return Ok(ticket);
            }
            self.validate_until = now + VALIDATION_HOLD;
            return Err(Denial::Validate);
        }
        let own = AccountId::Address(address);
        if self.member_at.contains_key(&address)
            && let Ok(ticket) = self.open(address, &[own, AccountId::Members], now)
        {
            return Ok(ticket);
        }
        let accounts = [own, AccountId::network(address), AccountId::Newcomers];
        self.open(address, &accounts, now)
    }

    /// Settles a handshake in which `proven` proved its key, or nobody did, and says whether to
    /// keep the link. A member that dials too often is charged as if it had failed.
    pub(crate) fn finish(&mut self, ticket: Ticket, proven: Option<NodeId>, now: Instant) -> bool {
        let elapsed = now - self.started;
        let keep = proven.is_some_and(|node| {
            let member = self.remember(node, ticket.address, now);
            member.handshakes.spend(MEMBER_HANDSHAKES, elapsed, 1)
        });
        self.under_way.remove(&ticket.serial);
        for id in ticket.accounts {
            if let Some(account) = self.accounts.get_mut(&id) {
                account.pending -= 1;
                if !keep {
                    account.failures.charge(id.limits().1, elapsed, 1);
                }
            }
        }
        keep
    }

    /// Notes that `node` answered our dial at `address`, from which it also dials.
    pub(crate) fn dialled(&mut self, node: NodeId, address: SocketAddr, now: Instant) {
        self.remember(node, address, now);
    }

    fn open(
        &mut self,
        address: SocketAddr,
        accounts: &[AccountId],
        now: Instant,
    ) -> Result<Ticket, Denial> {
        let elapsed = now - self.started;
        let mut displaces = None;
        for id in accounts {
            let (at_once, failures) = id.limits();
            match self.accounts.get(id) {
                Some(it) if !it.failures.has(failures, elapsed, 1) => return Err(Denial::Failing),
                Some(it) if it.pending >= at_once => {
                    displaces = Some(self.displace_stalled(*id, now).ok_or(Denial::Crowded)?);
                }
                _ => {}
            }
        }
        for &id in accounts {
            self.accounts.entry(id).or_default().pending += 1;
        }
        self.issued += 1;
        self.under_way
            .extend(accounts.last().map(|&widest| (self.issued, (widest, now))));
        Ok(Ticket {
            address,
            accounts: accounts.to_vec(),
            serial: self.issued,
            displaces,
        })
    }

    fn displace_stalled(&mut self, id: AccountId, now: Instant) -> Option<u64> {
        let shared = matches!(id, AccountId::Newcomers | AccountId::Members);
        let (&oldest, &(_, began)) = self
            .under_way
            .iter()
            .find(|(_, (widest, _))| shared && *widest == id)?;
        (now >= began + STALLED_AFTER).then(|| {
            self.under_way.remove(&oldest);
            oldest
        })
    }

    fn remember(&mut self, node: NodeId, address: SocketAddr, now: Instant) -> &mut Member {
        let handshakes = self.forget(node).map(|old| old.handshakes);
        if self.members.len() >= MAX_MEMBERS {
            let stalest = self.members.iter().min_by_key(|(_, it)| it.last_seen);
            if let Some((&stalest, _)) = stalest {
                self.forget(stalest);
            }
        }
        self.member_at.insert(address, node);
        let entry = self.members.entry(node);
        entry.or_insert(Member {
            address,
            last_seen: now,
            handshakes: handshakes.unwrap_or_default(),
        })
    }

    fn forget(&mut self, node: NodeId) -> Option<Member> {
        let member = self.members.remove(&node)?;
        if self.member_at.get(&member.address) == Some(&node) {
            self.member_at.remove(&member.address);
        }
        Some(member)
    }
}

#[cfg(test)]
mod tests;
