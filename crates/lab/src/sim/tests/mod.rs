//! The protocol under faults and attacks. A round is one second, and a seed replays a failure.
//!
//! Every test holds under any seed. Where chance plays a part, a comment derives the bound.

mod addresses;
mod attacks;
mod checkup;
mod identity;
mod lifetime;
mod liveness;
mod scenarios;
mod seeds;
mod spreading;

use std::ops::Range;
use std::time::Duration;

use indicatif::ProgressBar;
use peerlot_gossip::{Config, Node, Remembered};
use peerlot_identity::NodeId;

use self::seeds::{FEW, ONE, for_seeds};
use super::world::World;
use super::{Cluster, Outcome, Scenario, simulate};
use crate::attack::Member;

const WHOLE: usize = 1024;

/// Honest members that all joined through the first, and have had time to settle.
fn cluster(members: Member, memory: usize, seed: u64) -> World {
    let mut world = empty_world(memory, seed);
    for member in 0..members {
        world.start_from(member, 0);
    }
    world.run(if memory < members as usize {
        100.0
    } else {
        10.0
    });
    world
}

fn empty_world(memory: usize, seed: u64) -> World {
    let mut config = Config::default();
    config.sampler.memory = memory;
    World::new(config, 0, seed)
}

/// Runs `peerlot-lab sim` with these flags.
fn run(flags: &str, seed: u64) -> Outcome {
    simulate(
        &Scenario::from_flags(flags).unwrap(),
        seed,
        &ProgressBar::hidden(),
    )
}

impl World {
    fn run(&mut self, seconds: f64) {
        let end = self.network.now + Duration::from_secs_f64(seconds);
        while self.step(end).is_some() {}
    }

    #[track_caller]
    fn expect_within(&mut self, seconds: f64, holds: impl Fn(&World) -> bool) {
        let end = self.network.now + Duration::from_secs_f64(seconds);
        while !holds(self) {
            assert!(self.network.now < end, "not within {seconds} s");
            self.run(0.05);
        }
    }

    #[track_caller]
    fn expect_throughout(&mut self, seconds: u32, holds: impl Fn(&World) -> bool) {
        for tenth in 0..seconds * 10 {
            assert!(holds(self), "broken after {} s", f64::from(tenth) / 10.0);
            self.run(0.1);
        }
    }

    fn node(&self, member: Member) -> &Node {
        self.hosts[member as usize]
            .node
            .as_ref()
            .expect("the member runs")
    }

    fn id(&self, member: Member) -> NodeId {
        self.hosts[member as usize].key.id()
    }

    /// The running nodes that serve `peer`.
    fn holders(&self, peer: Member) -> impl Iterator<Item = &Node> {
        let id = self.id(peer);
        let nodes = self.hosts.iter().filter_map(|host| host.node.as_deref());
        nodes.filter(move |node| node.peer(&id).is_some())
    }

    /// Whether the other nodes that serve `peer` are `count`, and all have its current record.
    fn is_current_at(&self, peer: Member, count: usize) -> bool {
        let record = self.node(peer).record();
        self.holders(peer)
            .filter(|node| node.peer(&record.id()) == Some(record))
            .count()
            == count
    }

    fn all_serve_all(&self, members: Range<Member>) -> bool {
        let serves =
            |holder, peer| holder == peer || self.node(holder).peer(&self.id(peer)).is_some();
        members
            .clone()
            .all(|holder| members.clone().all(|peer| serves(holder, peer)))
    }

    fn restart(&mut self, member: Member, remembered: Remembered) {
        self.kill(member);
        self.start(member, remembered);
    }

    /// Starts `member` with the key and certificate of `original`, at its own address.
    fn start_copy(&mut self, member: Member, original: Member) {
        let (key, record) = (
            self.host(original).key.clone(),
            self.host(original).record.clone(),
        );
        let host = self.host(member);
        (host.key, host.record) = (key, record);
        self.start_from(member, 0);
    }
}
