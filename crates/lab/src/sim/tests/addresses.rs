//! Members that advertise several addresses, not all of them their own.

use std::net::SocketAddr;

use peerlot_gossip::Remembered;

use super::super::network::address_of;
use super::super::world::World;
use super::{Cluster, WHOLE, cluster};
use crate::attack::Member;

const CLAIMANT: Member = 5;

/// Every port of a simulated host reaches it.
fn address(host: Member, port: u16) -> SocketAddr {
    SocketAddr::new(address_of(host).ip(), port)
}

impl World {
    fn advertise(&mut self, addresses: &[SocketAddr]) {
        let mut profile = self.node(CLAIMANT).profile().clone();
        profile.addresses = addresses.into();
        self.act(CLAIMANT, |node, now| {
            node.set_profile(now, profile).unwrap()
        });
    }

    /// The addresses that each holder serves the claimant with.
    fn served_addresses(&self) -> Vec<Vec<SocketAddr>> {
        let id = self.id(CLAIMANT);
        let served = self.holders(CLAIMANT).map(|node| {
            let mut addresses = node.peer(&id).unwrap().addresses().to_vec();
            addresses.retain(|&address| node.hidden_addresses().all(|it| it != (id, address)));
            addresses
        });
        served.collect()
    }
}

#[test]
fn addresses_that_all_answer_are_all_served_and_cost_one_handshake_each() {
    let mut world = cluster(12, WHOLE);
    let own = [
        address_of(CLAIMANT),
        address(CLAIMANT, 1),
        address(CLAIMANT, 2),
    ];
    world.run(10.0);
    let before = world.handshakes();
    world.advertise(&own);
    world.run(0.5);
    world.expect_throughout(60, |world| world.served_addresses() == [own; 11]);
    // A few more are the cluster's changes of partner.
    let handshakes = world.handshakes() - before;
    assert!((22..=33 + 8).contains(&handshakes), "{handshakes}");
}

#[test]
fn a_bystanders_address_beside_ones_own_is_not_served_for_long() {
    // Another key answers at the first, and nothing at the second.
    for bystander in [address_of(6), address_of(12)] {
        let mut world = cluster(12, WHOLE);
        world.advertise(&[bystander, address_of(CLAIMANT)]);
        let only_its_own = |world: &World| world.served_addresses() == [[address_of(CLAIMANT)]; 11];
        world.run(0.5);
        world.expect_within(10.0, only_its_own);
        world.expect_throughout(300, only_its_own);
        assert_eq!(world.withholdings, 0);
    }
}

#[test]
fn signing_new_addresses_does_not_bring_a_bystanders_back() {
    let mut world = cluster(12, WHOLE);
    for port in 1..60 {
        world.advertise(&[address(6, port), address(CLAIMANT, port)]);
        for _ in 0..20 {
            world.run(0.1);
            let served = world.served_addresses();
            let is_own = |addresses: &Vec<SocketAddr>| matches!(addresses[..], [only] if only.ip() == address_of(CLAIMANT).ip());
            assert!(port < 6 || served.iter().all(is_own), "{port}: {served:?}");
        }
    }
}

#[test]
fn a_bystander_cannot_hide_behind_many_addresses_or_a_return() {
    for leaves in [false, true] {
        let mut world = cluster(12, WHOLE);
        for step in 1..12 {
            if leaves {
                world.act(CLAIMANT, |node, now| node.leave(now));
                world.run(0.5);
                world.kill(CLAIMANT);
                world.boot(CLAIMANT, Remembered::default());
            }
            let own = (0..7).map(|port| address(CLAIMANT, step * 7 + port));
            world.advertise(&Vec::from_iter(own.chain([address_of(6)])));
            world.run(2.0);
            world.expect_throughout(4, |world| {
                let served = world.served_addresses().concat();
                step < 3 || !served.contains(&address_of(6))
            });
        }
    }
}

#[test]
fn a_hidden_address_is_served_again_once_it_answers() {
    let mut world = cluster(12, WHOLE);
    let both = [address_of(CLAIMANT), address(CLAIMANT, 1)];
    world.advertise(&[both[0], address_of(12)]);
    world.run(10.0);
    world.advertise(&both);
    world.expect_within(30.0, |world| world.served_addresses() == [both; 11]);
}

#[test]
fn an_address_of_another_scope_is_never_served() {
    let mut world = cluster(4 + CLAIMANT, WHOLE);
    world.advertise(&[address_of(CLAIMANT), "192.0.2.1:7470".parse().unwrap()]);
    world.expect_throughout(10, |world| {
        world.served_addresses() == [[address_of(CLAIMANT)]; 8]
    });
}
