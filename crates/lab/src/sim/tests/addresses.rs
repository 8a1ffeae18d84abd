//! Members that advertise addresses, not all of them their own.

use std::net::SocketAddr;

use peerlot_gossip::{Effect, Message, Report};

use super::super::network::address_of;
use super::super::world::World;
use super::{Cluster, FEW, WHOLE, cluster, for_seeds};
use crate::attack::Member;

const CLAIMANT: Member = 5;

/// Every port of a simulated host reaches it.
fn address(host: Member, port: u16) -> SocketAddr {
    SocketAddr::new(address_of(host).ip(), port)
}

impl World {
    fn advertise(&mut self, addresses: &[SocketAddr]) {
        self.advertise_as(CLAIMANT, addresses);
    }

    fn advertise_as(&mut self, member: Member, addresses: &[SocketAddr]) {
        let mut profile = self.node(member).profile().clone();
        profile.addresses = addresses.into();
        self.act(member, |node, now| node.set_profile(now, profile).unwrap());
    }

    fn leave_and_boot(&mut self) {
        self.act(CLAIMANT, |node, now| node.leave(now));
        self.run(0.5);
        let remembered = self.node(CLAIMANT).remembered();
        self.kill(CLAIMANT);
        self.boot(CLAIMANT, remembered);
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
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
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
        // Changes of partner add a Poisson number with a mean of 12 × 60 / 240 = 3, which passes 14
        // once in a million. Checking the addresses a second time would add 22.
        let handshakes = world.handshakes() - before;
        assert!((22..=33 + 14).contains(&handshakes), "{handshakes}");
    });
}

#[test]
fn a_bystanders_address_beside_ones_own_is_not_served_for_long() {
    for_seeds(FEW, |seed| {
        // Another key answers at the first, and nothing at the second.
        for bystander in [address_of(6), address_of(12)] {
            let mut world = cluster(12, WHOLE, seed);
            world.advertise(&[bystander, address_of(CLAIMANT)]);
            let only_its_own =
                |world: &World| world.served_addresses() == [[address_of(CLAIMANT)]; 11];
            world.run(0.5);
            world.expect_within(10.0, only_its_own);
            world.expect_throughout(300, only_its_own);
            assert_eq!(world.withholdings, 0);
        }
    });
}

#[test]
fn signing_new_addresses_does_not_bring_a_bystanders_back() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        for port in 1..60 {
            world.advertise(&[address(6, port), address(CLAIMANT, port)]);
            for _ in 0..20 {
                world.run(0.1);
                let served = world.served_addresses();
                let is_own = |addresses: &Vec<SocketAddr>| matches!(addresses[..], [only] if only.ip() == address_of(CLAIMANT).ip());
                assert!(port < 6 || served.iter().all(is_own), "{port}: {served:?}");
            }
        }
    });
}

#[test]
fn a_bystander_cannot_hide_behind_many_addresses_or_a_return() {
    for_seeds(FEW, |seed| {
        for leaves in [false, true] {
            let mut world = cluster(12, WHOLE, seed);
            for step in 1..12 {
                if leaves {
                    world.leave_and_boot();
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
    });
}

#[test]
fn a_hidden_address_is_served_again_once_it_answers() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        let both = [address_of(CLAIMANT), address(CLAIMANT, 1)];
        world.advertise(&[both[0], address_of(12)]);
        world.run(10.0);
        world.advertise(&both);
        world.expect_within(30.0, |world| world.served_addresses() == [both; 11]);
    });
}

#[test]
fn an_address_of_another_scope_is_never_served() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(4 + CLAIMANT, WHOLE, seed);
        world.advertise(&[address_of(CLAIMANT), "192.0.2.1:7470".parse().unwrap()]);
        world.expect_throughout(10, |world| {
            world.served_addresses() == [[address_of(CLAIMANT)]; 8]
        });
    });
}

#[test]
fn a_bystanders_address_cannot_be_served_between_probes() {
    for_seeds(FEW, |seed| {
        for leaves in [false, true] {
            let mut world = cluster(12, WHOLE, seed);
            for step in 0..6 {
                if leaves {
                    world.leave_and_boot();
                }
                world.advertise(&[address_of(12)]);
                // Each turn is over before a probe can fail.
                world.run(0.5);
                let served = world.served_addresses().concat();
                assert_eq!(served.contains(&address_of(12)), step == 0, "step {step}");
                if !leaves {
                    world.advertise(&[address_of(CLAIMANT)]);
                    world.run(8.0);
                }
            }
        }
    });
}

#[test]
fn a_member_that_moves_now_and_then_is_served_throughout() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        for port in 1..5 {
            let moved = [address(CLAIMANT, port)];
            world.advertise(&moved);
            world.run(0.5);
            world.expect_throughout(10, |world| world.served_addresses() == [moved; 11]);
        }
        assert_eq!(world.withholdings, 0);
    });
}

#[test]
fn claiming_a_seeds_address_does_not_keep_others_from_dialling_it() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(12, WHOLE, seed);
        world.advertise(&[address_of(CLAIMANT), address_of(12)]);
        world.expect_within(1.0, |world| world.is_current_at(CLAIMANT, 11));
        assert!(world.node(1).is_worth_dialling(address_of(12)));
        assert!(!world.node(1).is_worth_dialling(address_of(0)));
    });
}

#[test]
fn a_probe_begins_at_an_address_that_has_answered() {
    for_seeds(FEW, |seed| {
        let mut world = cluster(30, WHOLE, seed);
        world.advertise(&[address_of(30), address_of(CLAIMANT)]);
        world.run(20.0);
        let report = Message::News {
            records: Vec::new(),
            revocations: Vec::new(),
            reports: vec![Report {
                subject: world.id(CLAIMANT),
                sequence: u64::MAX,
                witnessed: true,
            }],
        };
        let reporter = world.node(0).profile().certificate.clone();
        let mut dialled = Vec::new();
        for holder in CLAIMANT + 1..30 {
            world.act(holder, |node, now| {
                let link = node.accepted(now, address_of(0), &reporter);
                node.receive(now, link, report.clone());
                while let Some(effect) = node.poll_effect() {
                    if let Effect::Dial { address, .. } = effect {
                        dialled.push(address);
                    }
                }
            });
        }
        dialled.dedup();
        assert_eq!(dialled, [address_of(CLAIMANT)]);
    });
}

#[test]
fn what_is_hidden_follows_the_holders_own_scopes() {
    for_seeds(FEW, |seed| {
        let routed = |host| SocketAddr::from(([192, 0, 2, host], 7470));
        let mut world = cluster(12, WHOLE, seed);
        world.advertise(&[address_of(CLAIMANT), routed(1)]);
        world.run(10.0);
        for (own, hidden) in [
            (vec![address_of(0), routed(2)], None),
            (vec![routed(2)], Some(address_of(CLAIMANT))),
            (vec![address_of(0)], Some(routed(1))),
        ] {
            world.advertise_as(0, &own);
            let found = world.node(0).hidden_addresses().map(|(_, address)| address);
            assert_eq!(Vec::from_iter(found), hidden.as_slice());
        }
    });
}
