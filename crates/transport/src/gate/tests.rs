use super::*;

fn at(host: u8, port: u16) -> SocketAddr {
    ([127, 0, 0, host], port).into()
}

fn node(number: u16) -> NodeId {
    let mut bytes = [0; 32];
    bytes[..2].copy_from_slice(&number.to_le_bytes());
    NodeId::from_bytes(bytes)
}

/// Dials until the gate says no, ending each handshake at once, and counts the admissions.
fn exhaust(gate: &mut Gate, from: SocketAddr, proven: Option<NodeId>, now: Instant) -> usize {
    let dial = |_| {
        let ticket = gate.admit(from, true, now).ok()?;
        Some(gate.finish(ticket, proven, now))
    };
    (0..10_000).map_while(dial).count()
}

#[test]
fn forged_addresses_bring_on_validation_and_cost_their_owner_nothing() {
    let now = Instant::now();
    let mut gate = Gate::new(now);
    for _ in 0..16 {
        let ticket = gate.admit(at(1, 1), false, now).unwrap();
        gate.finish(ticket, None, now);
    }
    assert_eq!(gate.admit(at(2, 2), false, now), Err(Denial::Validate));
    assert!(gate.admit(at(1, 1), true, now).is_ok());
}

#[test]
fn a_failing_socket_is_slowed_and_its_neighbours_are_not() {
    let now = Instant::now();
    let mut gate = Gate::new(now);
    assert_eq!(exhaust(&mut gate, at(1, 1), None, now), 16);
    assert_eq!(gate.admit(at(1, 1), true, now), Err(Denial::Failing));
    assert!(gate.admit(at(1, 2), true, now).is_ok());
    let later = now + Duration::from_secs(1);
    assert_eq!(exhaust(&mut gate, at(1, 1), None, later), 4);
}

#[test]
fn strangers_on_every_port_cannot_crowd_out_a_member() {
    let now = Instant::now();
    let mut gate = Gate::new(now);
    gate.dialled(node(1), at(1, 7470), now);
    let mut stall = |host| {
        let admitted = |&port: &u16| gate.admit(at(host, port), true, now).is_ok();
        (1..2000).filter(admitted).count()
    };
    assert_eq!([stall(1), stall(2), stall(3)], [224, 32, 0]);
    assert_eq!(gate.admit(at(4, 1), true, now), Err(Denial::Crowded));
    assert!(gate.admit(at(1, 7470), true, now).is_ok());
}

#[test]
fn a_member_that_dials_without_end_is_slowed_like_a_stranger() {
    let now = Instant::now();
    let mut gate = Gate::new(now);
    assert_eq!(exhaust(&mut gate, at(1, 1), Some(node(1)), now), 64 + 16);
    assert_eq!(exhaust(&mut gate, at(1, 2), Some(node(1)), now), 16);
    assert_eq!(gate.member_at.len(), 1);
}

#[test]
fn endless_new_callers_leave_bounded_state() {
    let mut now = Instant::now();
    let mut gate = Gate::new(now);
    for number in 1..20_000 {
        now += Duration::from_millis(2);
        if let Ok(ticket) = gate.admit(at(1, number), true, now) {
            gate.finish(ticket, (number % 2 == 0).then(|| node(number)), now);
        }
    }
    assert_eq!(gate.members.len(), MAX_MEMBERS);
    assert_eq!(gate.member_at.len(), MAX_MEMBERS);
    assert!(gate.accounts.len() < 1000);
}

#[test]
fn stalled_handshakes_from_many_networks_give_way_to_a_newcomer() {
    let start = Instant::now();
    let mut gate = Gate::new(start);
    let from = |network: u8, port: u16| SocketAddr::from(([192, 0, 2, network], port));
    let stalled = (0..256).map(|port| gate.admit(from(port as u8 % 4, port), true, start).unwrap());
    let first = stalled.collect::<Vec<_>>().remove(0);
    assert_eq!(gate.admit(from(9, 1), true, start), Err(Denial::Crowded));
    let newcomer = gate.admit(from(9, 1), true, start + STALLED_AFTER).unwrap();
    assert_eq!(newcomer.displaces, Some(first.serial));
}
