//! Who serves whom, kept up to date as it changes, so that measuring a round costs little.

use crate::attack::Member;

/// All of one node's draws. Parts of it are whole numbers, so that sums do not drift.
const ALL_DRAWS: u64 = 1 << 40;

#[derive(Default)]
pub struct Served {
    liars: Member,
    holders: Vec<Holder>,
    peers: Vec<Peer>,
    /// Whether a member that is served has stopped or started since the last `settle`.
    must_recount: bool,
    pub has_seen_a_stop: bool,
    pub admissions: u64,
    pub heard: u64,
    pub heard_liars: u64,
}

/// A member, as one that serves others.
#[derive(Clone, Default)]
struct Holder {
    peers: Vec<Member>,
    liars: u32,
    stopped: u32,
    /// The part of its draws with which each of its peers is credited.
    weight: u64,
}

/// A member, as one that others serve.
#[derive(Clone, Copy, Default)]
struct Peer {
    holders: u32,
    is_stopped: bool,
    draws: u64,
}

impl Served {
    pub fn new(liars: Member) -> Self {
        Self {
            liars,
            ..Self::default()
        }
    }

    fn make_room_for(&mut self, member: Member) {
        if self.peers.len() <= member as usize {
            self.peers.resize(member as usize + 1, Peer::default());
            self.holders.resize(member as usize + 1, Holder::default());
        }
    }

    /// Notes that `holder` starts (1) or stops (-1) serving `peer`.
    pub fn change(&mut self, holder: Member, peer: Member, by: i32) {
        self.make_room_for(holder.max(peer));
        let (holder, served) = (
            &mut self.holders[holder as usize],
            &mut self.peers[peer as usize],
        );
        if by > 0 {
            holder.peers.push(peer);
            served.draws += holder.weight;
        } else {
            let place = holder.peers.iter().rposition(|&other| other == peer);
            holder.peers.swap_remove(place.expect("it was served"));
            served.draws -= holder.weight;
        }
        served.holders = served.holders.strict_add_signed(by);
        if peer < self.liars {
            holder.liars = holder.liars.strict_add_signed(by);
        }
        // A pending recount makes this right.
        if served.is_stopped && !self.must_recount {
            holder.stopped = holder.stopped.strict_add_signed(by);
        }
    }

    pub fn note_started(&mut self, member: Member) {
        self.set_stopped(member, false);
    }

    /// Notes that a member no longer runs, and so serves no one.
    pub fn note_stopped(&mut self, member: Member) {
        self.set_stopped(member, true);
        self.has_seen_a_stop = true;
        let holder = std::mem::take(&mut self.holders[member as usize]);
        for peer in holder.peers {
            let peer = &mut self.peers[peer as usize];
            peer.holders -= 1;
            peer.draws -= holder.weight;
        }
    }

    fn set_stopped(&mut self, member: Member, is_stopped: bool) {
        self.make_room_for(member);
        let peer = &mut self.peers[member as usize];
        self.must_recount |= peer.holders > 0 && peer.is_stopped != is_stopped;
        peer.is_stopped = is_stopped;
    }

    pub fn hear(&mut self, peer: Member) {
        self.heard += 1;
        self.heard_liars += u64::from(peer < self.liars);
    }

    /// Catches up on the changes that touch all of a holder's peers. Call it before measuring.
    pub fn settle(&mut self) {
        let must_recount = std::mem::take(&mut self.must_recount);
        for holder in &mut self.holders {
            let weight = ALL_DRAWS / holder.peers.len().max(1) as u64;
            if weight == holder.weight && !must_recount {
                continue;
            }
            holder.stopped = 0;
            for &peer in &holder.peers {
                let peer = &mut self.peers[peer as usize];
                peer.draws = peer.draws - holder.weight + weight;
                holder.stopped += u32::from(peer.is_stopped);
            }
            holder.weight = weight;
        }
    }

    fn peer(&self, member: Member) -> Peer {
        self.peers.get(member as usize).copied().unwrap_or_default()
    }

    pub fn is_stopped(&self, member: Member) -> bool {
        self.peer(member).is_stopped
    }

    /// The honest nodes that serve `member`.
    pub fn holder_count(&self, member: Member) -> u32 {
        self.peer(member).holders
    }

    /// The peers that `member` serves, whether they run or not.
    pub fn peer_count(&self, member: Member) -> u32 {
        let holder = self.holders.get(member as usize);
        holder.map_or(0, |holder| holder.peers.len() as u32)
    }

    pub fn live_peer_count(&self, member: Member) -> u32 {
        let holder = self.holders.get(member as usize);
        holder.map_or(0, |holder| holder.peers.len() as u32 - holder.stopped)
    }

    /// The liars' share of the live peers that `member` serves, if it serves any.
    pub fn liars_share(&self, member: Member) -> Option<f64> {
        let live = self.live_peer_count(member);
        (live > 0).then(|| f64::from(self.holders[member as usize].liars) / f64::from(live))
    }

    /// Of the draws that go to these members, the share of the busiest tenth of them.
    pub fn busiest_tenth(&self, members: &[Member]) -> f64 {
        let mut draws: Vec<_> = members.iter().map(|&it| self.peer(it).draws).collect();
        let total: u64 = draws.iter().sum();
        if total == 0 {
            return 0.0;
        }
        let (whole, tenths) = (draws.len() / 10, draws.len() % 10);
        let (busiest, &mut next, _) = draws.select_nth_unstable_by(whole, |a, b| b.cmp(a));
        // The member on the border counts in part, so that even draws give 0.1 at any size.
        (busiest.iter().sum::<u64>() + next * tenths as u64 / 10) as f64 / total as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_counts_only_the_peers_that_run() {
        let mut served = Served::new(1);
        (0..4).for_each(|peer| served.change(9, peer, 1));
        served.note_stopped(1);
        served.note_stopped(2);
        served.change(9, 2, -1);
        served.settle();
        assert_eq!(served.liars_share(9), Some(0.5));
        served.note_started(1);
        served.settle();
        assert_eq!(served.liars_share(9), Some(1.0 / 3.0));
        served.note_stopped(9);
        assert_eq!((served.liars_share(9), served.holder_count(0)), (None, 0));
    }

    #[test]
    fn each_holder_has_the_same_weight_in_the_busiest_tenth() {
        let members = Vec::from_iter(0..16);
        let mut served = Served::new(0);
        (0..16).for_each(|peer| served.change(20, peer, 1));
        served.settle();
        assert!((served.busiest_tenth(&members) - 0.1).abs() < 1e-9);
        // Half of all draws now go to one member.
        served.change(21, 3, 1);
        served.settle();
        assert!((served.busiest_tenth(&members) - 0.55).abs() < 1e-9);
        served.note_stopped(21);
        served.settle();
        assert!((served.busiest_tenth(&members) - 0.1).abs() < 1e-9);
    }
}
