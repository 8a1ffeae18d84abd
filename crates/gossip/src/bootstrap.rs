//! Bootstrap: finding the cluster through the seeds, and finding it again through them and the
//! peers that were lost.
//!
//! A node also goes back to seeds that it already holds, soon after its start and then at a slow
//! pace. If everyone else that it has met lies, that is how it meets the rest.

use std::net::SocketAddr;
use std::time::Duration;

use peerlot_identity::{NodeId, Record};
use rand::rngs::StdRng;
use rand::{Rng, RngExt};

use crate::bounded::BoundedMap;
use crate::event::{Event, Outbox};
use crate::limits::MAX_LOST_PEERS;
use crate::{Config, Effect, Now};

/// Probe timeouts that the seeds have to answer before callers may fill the memory.
const FIRST_JOIN_TIMEOUTS: u32 = 3;
/// Probe timeouts between attempts, once they have backed off. Several fit in half a minute.
const RETRY_TIMEOUTS: u32 = 4;
/// The first pause is this part of a timeout, since a seed is often only a moment behind.
const FIRST_PAUSES_PER_TIMEOUT: u32 = 8;
/// Lost peers that a node tries at once when it has no others, or has lost much of its sample.
const URGENT_ATTEMPTS: usize = 8;
/// Half the attempts go to this many latest losses, which old deaths would otherwise drown out.
const LATEST_LOSSES: usize = 8;
/// Seed addresses whose owner is remembered.
const MAX_SEED_ADDRESSES: usize = 64;
/// Probe timeouts for which it is remembered. An address can change hands.
const SEED_OWNER_TIMEOUTS: u32 = 20;
/// Rounds between a new node's first returns to its seeds.
const FIRST_RETURN_ROUNDS: [u64; 3] = [2, 6, 16];
/// The same later on. It is at least twice the population, so that a seed has a caller every other
/// round at most.
const STEADY_RETURN_ROUNDS: u64 = 600;
/// Live seeds that are dialled in one return, however many addresses their names have.
const SEEDS_PER_RETURN: usize = 8;

pub(crate) struct Bootstrap {
    timeout: Duration,
    rng: StdRng,
    state: State,
    /// Grows by 1 / population at each attempt, and this node's turn comes when it reaches one. The
    /// cluster as a whole then tries about once, however large it is.
    turn: f64,
    lost: BoundedMap<NodeId, Lost>,
    lost_attempts: usize,
    /// Returns to the seeds since the start, or since one showed this node to be behind.
    returns: usize,
    next_return: u64,
    /// Until a seed has answered, all that the node knows may have come from liars who called it.
    has_met_seed: bool,
    /// Whether a seed has failed to answer since the last return. The others may be liars.
    has_missed_seed: bool,
    /// The live seeds that may yet be dialled in this return, and until when.
    may_ask: (usize, Duration),
    /// Who answered at each seed's address, and until when that is believed.
    seed_owners: BoundedMap<SocketAddr, (NodeId, Duration)>,
}

/// Until `Joined`, only the seeds' answers enter the memory: whoever calls first may be a liar.
#[derive(Clone, Copy)]
enum State {
    /// Some seed's name has yet to be looked up.
    LookingUp { deadline: Duration },
    /// Every seed has been dialled.
    Syncing { deadline: Duration },
    /// A seed has sent its records, or none did. Seeds and lost peers are tried from time to time.
    Joined { next: Duration, pause: Duration },
}

struct Lost {
    addresses: Vec<SocketAddr>,
    in_this_run: bool,
}

/// What bootstrap needs to know of the rest of the node.
#[derive(Clone, Copy)]
pub(crate) struct Situation {
    /// Whether a seed is connected, and still sending its records.
    pub syncing: bool,
    /// Whether the node has no live peer, or has lost much of a sample.
    pub alone: bool,
    pub depleted: bool,
    /// The members, this node included.
    pub population: usize,
}

impl Bootstrap {
    pub fn new(
        now: Now,
        config: &Config,
        remembered: Vec<(NodeId, Vec<SocketAddr>)>,
        mut rng: StdRng,
    ) -> Self {
        let mut lost = BoundedMap::new(MAX_LOST_PEERS, rng.next_u64());
        for (id, addresses) in remembered {
            let in_this_run = false;
            let peer = Lost {
                addresses,
                in_this_run,
            };
            lost.push(id, peer);
        }
        let deadline = now.elapsed + config.probe_timeout * FIRST_JOIN_TIMEOUTS;
        Self {
            timeout: config.probe_timeout,
            state: State::LookingUp { deadline },
            turn: rng.random(),
            lost,
            lost_attempts: 0,
            returns: 0,
            next_return: FIRST_RETURN_ROUNDS[0],
            has_met_seed: false,
            has_missed_seed: false,
            // Each seed's sample counts, even if another seed has named it already.
            may_ask: (usize::MAX, deadline),
            seed_owners: BoundedMap::new(MAX_SEED_ADDRESSES, rng.next_u64()),
            rng,
        }
    }

    pub fn has_joined(&self) -> bool {
        matches!(self.state, State::Joined { .. })
    }

    /// The last of the seeds' names has been looked up.
    pub fn lookups_done(&mut self) {
        self.may_ask.0 = 0;
        if let State::LookingUp { deadline } = self.state {
            self.state = State::Syncing { deadline };
        }
    }

    /// No link or dial to a seed is left.
    pub fn attempts_ended(&mut self, out: &mut Outbox) {
        if matches!(self.state, State::Syncing { .. }) {
            self.end_first_join(out);
        }
    }

    /// Lets callers in from now on.
    pub fn end_first_join(&mut self, out: &mut Outbox) {
        if !self.has_joined() {
            self.start_attempts(out.elapsed());
            out.emit(Event::FirstJoinEnded);
        }
    }

    /// This node has new addresses, so what was out of reach may no longer be.
    pub fn network_changed(&mut self, now: Duration) {
        if self.has_joined() {
            self.start_attempts(now);
        }
    }

    fn start_attempts(&mut self, now: Duration) {
        let pause = self.timeout / FIRST_PAUSES_PER_TIMEOUT;
        let next = now + pause;
        self.state = State::Joined { next, pause };
    }

    pub fn next_deadline(&self) -> Duration {
        match self.state {
            State::LookingUp { deadline } | State::Syncing { deadline } => deadline,
            State::Joined { next, .. } => next,
        }
    }

    /// Call this when [`next_deadline`](Self::next_deadline) has come.
    pub fn advance(&mut self, situation: Situation, out: &mut Outbox) {
        match &mut self.state {
            // A seed that is sending its pages has a deadline of its own.
            State::LookingUp { deadline } | State::Syncing { deadline } if situation.syncing => {
                *deadline = out.elapsed() + self.timeout;
            }
            State::LookingUp { .. } | State::Syncing { .. } => self.end_first_join(out),
            State::Joined { next, pause } => {
                *pause = (*pause * 2).min(self.timeout * RETRY_TIMEOUTS);
                *next = out.elapsed() + *pause;
                self.attempt(situation, out);
            }
        }
    }

    fn attempt(&mut self, situation: Situation, out: &mut Outbox) {
        self.turn += 1.0 / situation.population as f64;
        let has_turn = self.turn >= 1.0;
        self.turn = self.turn.fract();
        if has_turn || situation.alone {
            out.effect(Effect::ResolveSeeds);
        }
        // A node that has lost much of a sample gets the old one back sooner than a new one.
        let attempts = match situation.alone || situation.depleted {
            true => URGENT_ATTEMPTS,
            false => usize::from(has_turn),
        };
        for _ in 0..attempts.min(2 * self.lost.len()) {
            self.try_lost_peer(out);
        }
    }

    /// Goes back to the seeds, if that is due.
    pub fn round(&mut self, population: usize, out: &mut Outbox) {
        let round = out.counters.rounds;
        if round < self.next_return || !self.has_joined() {
            return;
        }
        self.returns += 1;
        let steady = STEADY_RETURN_ROUNDS.max(2 * population as u64);
        // Nodes that start together must not come back together for ever.
        let spread = self.rng.random_range(steady / 2..=steady * 3 / 2);
        let has_missed_seed = std::mem::take(&mut self.has_missed_seed);
        let wait = match FIRST_RETURN_ROUNDS.get(self.returns) {
            Some(&wait) => wait,
            None if self.has_met_seed && !has_missed_seed => spread,
            // Liars then keep the node for at most half as long again as its seeds were away.
            None => spread.min(round / 2),
        };
        self.next_return = round + wait;
        let until = out.elapsed() + self.timeout * FIRST_JOIN_TIMEOUTS;
        self.may_ask = (SEEDS_PER_RETURN, until);
        out.effect(Effect::ResolveSeeds);
    }

    pub fn met_seed(&mut self) {
        self.has_met_seed = true;
    }

    pub fn missed_seed(&mut self) {
        self.has_missed_seed = true;
    }

    /// A seed knew members that this node did not, so news is not reaching it.
    pub fn fell_behind(&mut self, round: u64) {
        self.returns = self.returns.min(1);
        self.next_return = self.next_return.min(round + FIRST_RETURN_ROUNDS[1]);
    }

    /// Whether a seed is to be dialled though it is a live peer.
    pub fn asks_live_seeds(&self, now: Duration) -> bool {
        self.may_ask.0 > 0 && now < self.may_ask.1
    }

    pub fn seed_dialled(&mut self) {
        self.may_ask.0 = self.may_ask.0.saturating_sub(1);
    }

    /// Takes the latest losses in turn, and between them any at random.
    fn try_lost_peer(&mut self, out: &mut Outbox) {
        let count = self.lost.len();
        self.lost_attempts += 1;
        let position = if count <= LATEST_LOSSES {
            self.lost_attempts % count
        } else if self.lost_attempts.is_multiple_of(2) {
            count - 1 - self.lost_attempts / 2 % LATEST_LOSSES
        } else {
            self.rng.random_range(0..count)
        };
        if let Some((&id, lost)) = self.lost.get_index(position) {
            out.emit(Event::DialLost(id, lost.addresses.clone()));
        }
    }

    pub fn lose(&mut self, record: &Record) {
        let lost = Lost {
            addresses: record.addresses().to_vec(),
            in_this_run: true,
        };
        self.lost.push(record.id(), lost);
    }

    /// Stops looking for a peer: it has been reached, or is gone for good.
    pub fn forget(&mut self, id: &NodeId) {
        if !self.lost.is_empty() {
            self.lost.remove(id);
        }
    }

    /// Oldest first.
    pub fn lost(&self) -> impl Iterator<Item = (NodeId, Vec<SocketAddr>)> {
        let lost = self.lost.iter();
        lost.map(|(&id, lost)| (id, lost.addresses.clone()))
    }

    pub fn lost_in_this_run(&self) -> usize {
        self.lost.values().filter(|lost| lost.in_this_run).count()
    }

    pub fn note_seed(&mut self, address: SocketAddr, owner: NodeId, now: Duration) {
        let until = now + self.timeout * SEED_OWNER_TIMEOUTS;
        self.seed_owners.push(address, (owner, until));
    }

    /// Who has answered at a seed's address lately.
    pub fn seed_owner(&self, address: SocketAddr, now: Duration) -> Option<NodeId> {
        let &(owner, until) = self.seed_owners.get(&address)?;
        (now < until).then_some(owner)
    }

    pub fn entries(&self) -> usize {
        self.lost.len() + self.seed_owners.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    const PAIR: Situation = Situation {
        syncing: false,
        alone: false,
        depleted: false,
        population: 2,
    };

    fn bootstrap() -> Bootstrap {
        Bootstrap::new(at(0.0), &Config::default(), Vec::new(), rng())
    }

    fn run(bootstrap: &mut Bootstrap, situation: Situation, seconds: f64, out: &mut Outbox) {
        while bootstrap.next_deadline() <= at(seconds).elapsed {
            out.now.elapsed = bootstrap.next_deadline();
            bootstrap.advance(situation, out);
        }
    }

    #[test]
    fn failed_dials_end_the_first_join_only_once_every_name_is_looked_up() {
        let (mut bootstrap, out) = (bootstrap(), &mut outbox());
        bootstrap.attempts_ended(out);
        assert!(!bootstrap.has_joined());
        bootstrap.lookups_done();
        bootstrap.attempts_ended(out);
        assert_eq!(out.events(), [Event::FirstJoinEnded]);
    }

    #[test]
    fn the_first_join_waits_for_a_seed_that_is_sending_but_not_for_a_silent_one() {
        for syncing in [false, true] {
            let mut bootstrap = bootstrap();
            let situation = Situation { syncing, ..PAIR };
            run(&mut bootstrap, situation, 10.0, &mut outbox());
            assert_eq!(bootstrap.has_joined(), !syncing);
        }
    }

    #[test]
    fn a_small_cluster_tries_each_lost_peer_every_half_minute_for_ever() {
        let (mut bootstrap, out) = (bootstrap(), &mut outbox());
        (1..=3).for_each(|member| bootstrap.lose(&record(member, 1)));
        for period in 1..100 {
            run(&mut bootstrap, PAIR, f64::from(period) * 30.0, out);
            let events = out.events();
            let tried =
                |member| events.contains(&Event::DialLost(id(member), vec![address(member)]));
            assert!((1..=3).all(tried), "{period}");
        }
    }

    #[test]
    fn a_node_of_a_large_cluster_seldom_asks_for_its_seeds() {
        let (mut bootstrap, out) = (bootstrap(), &mut outbox());
        let population = 100;
        run(&mut bootstrap, Situation { population, ..PAIR }, 4e3, out);
        assert!((9..=11).contains(&out.effects().len()));
    }

    /// The rounds below 300 in which a node that has joined goes back to its seeds.
    fn returns(mut before_round: impl FnMut(&mut Bootstrap, u64)) -> Vec<u64> {
        let (mut bootstrap, out) = (bootstrap(), &mut outbox());
        bootstrap.end_first_join(out);
        Vec::from_iter((1..300).filter(|&round| {
            before_round(&mut bootstrap, round);
            out.counters.rounds = round;
            bootstrap.round(100, out);
            !out.effects().is_empty()
        }))
    }

    #[test]
    fn a_node_returns_to_its_seeds_thrice_and_then_seldom_unless_it_is_behind() {
        let returns = returns(|bootstrap, round| match round {
            1 => bootstrap.met_seed(),
            200 => bootstrap.fell_behind(round),
            _ => {}
        });
        assert_eq!(returns, [2, 8, 24, 206, 222]);
    }

    #[test]
    fn one_seed_that_answers_does_not_end_the_search_for_the_others() {
        let returns = returns(|bootstrap, round| {
            if round == 1 {
                bootstrap.met_seed();
            }
            if round < 50 {
                bootstrap.missed_seed();
            }
        });
        assert_eq!(returns, [2, 8, 24, 36, 54, 81]);
    }

    #[test]
    fn a_node_that_has_met_no_seed_slows_its_returns_gradually() {
        let expected = [2, 8, 24, 36, 54, 81, 121, 181, 271];
        assert_eq!(returns(|_, _| {}), expected);
    }

    #[test]
    fn who_owns_a_seeds_address_is_forgotten() {
        let mut bootstrap = bootstrap();
        bootstrap.note_seed(address(1), id(1), Duration::ZERO);
        let owner = |seconds| bootstrap.seed_owner(address(1), at(seconds).elapsed);
        assert_eq!([owner(10.0), owner(25.0)], [Some(id(1)), None]);
    }
}
