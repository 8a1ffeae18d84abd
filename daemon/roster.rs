//! What became of each member, and when, for `members --all`.

use std::collections::HashMap;
use std::sync::Arc;

use peerlot_gossip::{Change, ChangeKind};
use peerlot_identity::{NodeId, Record};
use peerlot_proto::v1::MemberState::{self, Alive, Failed, Left, Revoked, Suspected};

/// Members kept after they have gone, at up to a few kilobytes each. Suspects are bounded by the
/// node's memory, and do not count.
const MAX_GONE: usize = 256;
/// Seconds for which they are kept: long enough to outlast a weekend.
const GONE_FOR: u64 = 3 * 86_400;

#[derive(Clone, Default)]
pub struct Roster {
    /// When the node itself started, or learned that it is revoked.
    pub own_since: u64,
    alive_since: HashMap<NodeId, u64>,
    /// In the order in which they came to their states.
    absent: Vec<Absent>,
}

/// A member that is not served.
#[derive(Clone)]
pub struct Absent {
    pub record: Arc<Record>,
    pub state: MemberState,
    pub since: u64,
}

impl Roster {
    pub fn new(started: u64) -> Self {
        Self {
            own_since: started,
            ..Self::default()
        }
    }

    /// Copies a shared roster only if the change is to it.
    pub fn apply(self: &mut Arc<Self>, change: &Change, now: u64) {
        let state = match change.kind {
            ChangeKind::Added | ChangeKind::Recovered => Some(Alive),
            ChangeKind::Unresponsive => Some(Suspected),
            ChangeKind::Failed | ChangeKind::Expired => Some(Failed),
            ChangeKind::Left => Some(Left),
            ChangeKind::Revoked => Some(Revoked),
            // It is no longer in the sample, which says nothing about its health.
            ChangeKind::Rotated => None,
            _ => return,
        };
        Arc::make_mut(self).set(change.record.clone(), state, now);
    }

    /// The core reports no change for a member that had gone before it was revoked.
    pub fn revoke(self: &mut Arc<Self>, id: NodeId, now: u64) {
        let is_news = |it: &&Absent| it.record.id() == id && it.state != Revoked;
        if let Some(record) = self.absent.iter().find(is_news).map(|it| it.record.clone()) {
            Arc::make_mut(self).set(record, Some(Revoked), now);
        }
    }

    fn set(&mut self, record: Arc<Record>, state: Option<MemberState>, since: u64) {
        let id = record.id();
        if self.alive_since.remove(&id).is_none() {
            self.absent.retain(|it| it.record.id() != id);
        }
        match state {
            None => {}
            Some(Alive) => drop(self.alive_since.insert(id, since)),
            Some(state) => {
                self.absent.retain(|it| it.is_shown(since));
                self.absent.push(Absent {
                    record,
                    state,
                    since,
                });
                let is_gone = |it: &Absent| it.state != Suspected;
                if self.absent.iter().filter(|it| is_gone(it)).count() > MAX_GONE
                    && let Some(oldest) = self.absent.iter().position(is_gone)
                {
                    self.absent.remove(oldest);
                }
            }
        }
    }

    /// When a served peer was added, or last answered again.
    pub fn alive_since(&self, id: &NodeId) -> Option<u64> {
        self.alive_since.get(id).copied()
    }

    pub fn absent(&self, now: u64) -> impl Iterator<Item = &Absent> {
        self.absent.iter().filter(move |it| it.is_shown(now))
    }
}

impl Absent {
    fn is_shown(&self, now: u64) -> bool {
        now.saturating_sub(self.since) < GONE_FOR
    }
}

#[cfg(test)]
mod tests {
    use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeKey};

    use super::*;

    fn record(n: u16) -> Arc<Record> {
        let mut seed = [0; 32];
        seed[..2].copy_from_slice(&n.to_be_bytes());
        let key = NodeKey::from_seed(seed);
        let enrolment = Enrolment {
            node: key.id(),
            name: n.to_string(),
            not_before: 0,
            not_after: 600,
            tags: Default::default(),
        };
        let certificate = AuthorityKey::from_seed([255; 32]).issue(&enrolment);
        let claims = Claims {
            addresses: vec![([127, 0, 0, 1], 1000).into()],
            tags: Default::default(),
            sequence: 1,
            issued: 0,
            expires: 600,
            left: false,
        };
        Arc::new(Record::sign(&key, &certificate.unwrap(), &claims).unwrap())
    }

    fn apply(roster: &mut Arc<Roster>, kind: ChangeKind, n: u16, now: u64) {
        let change = Change {
            kind,
            record: record(n),
            hidden: Vec::new(),
        };
        roster.apply(&change, now);
    }

    fn states(roster: &Roster, now: u64) -> Vec<(MemberState, u64)> {
        let alive = roster.alive_since.values().map(|&since| (Alive, since));
        let absent = roster.absent(now).map(|it| (it.state, it.since));
        alive.chain(absent).collect()
    }

    #[test]
    fn a_member_has_one_state_at_a_time_and_none_once_rotated() {
        let steps = [
            (ChangeKind::Added, Some((Alive, 0))),
            (ChangeKind::Updated, Some((Alive, 0))),
            (ChangeKind::Unresponsive, Some((Suspected, 2))),
            (ChangeKind::Failed, Some((Failed, 3))),
            (ChangeKind::Added, Some((Alive, 4))),
            (ChangeKind::Left, Some((Left, 5))),
            (ChangeKind::Added, Some((Alive, 6))),
            (ChangeKind::Unresponsive, Some((Suspected, 7))),
            (ChangeKind::Rotated, None),
        ];
        let mut roster = Arc::default();
        for (now, (kind, expected)) in (0..).zip(steps) {
            apply(&mut roster, kind, 1, now);
            assert_eq!(states(&roster, now), Vec::from_iter(expected), "{kind:?}");
        }
    }

    #[test]
    fn a_dead_member_can_be_revoked_and_is_forgotten_in_time() {
        let mut roster = Arc::default();
        apply(&mut roster, ChangeKind::Failed, 1, 0);
        roster.revoke(record(2).id(), 5);
        roster.revoke(record(1).id(), 10);
        assert_eq!(states(&roster, 9 + GONE_FOR), [(Revoked, 10)]);
        assert_eq!(states(&roster, 10 + GONE_FOR), []);
    }

    #[test]
    fn churn_pushes_out_the_oldest_of_the_gone_and_never_a_suspect() {
        let mut roster = Arc::default();
        apply(&mut roster, ChangeKind::Unresponsive, 0, 0);
        for n in 1..=300 {
            apply(&mut roster, ChangeKind::Left, n, n.into());
        }
        let states = states(&roster, 300);
        assert_eq!(states.len(), 1 + MAX_GONE);
        assert_eq!(states[..2], [(Suspected, 0), (Left, 45)]);
    }
}
