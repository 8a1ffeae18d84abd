//! What taking in records costs in signature checks.

mod receiver;

use receiver::{Receiver, news, records};

#[test]
fn a_new_member_costs_two_checks_its_next_record_one_and_a_known_record_none() {
    let mut receiver = Receiver::new();
    let (first, next) = (news(&records(100, 1)), news(&records(100, 2)));
    assert_eq!(receiver.take(&first), 200);
    assert_eq!(receiver.take(&first), 0);
    assert_eq!(receiver.take(&next), 100);
    assert_eq!(receiver.take(&next), 0);
    assert_eq!(receiver.take(&first), 0);
    let sequences = receiver.node.peers().map(|record| record.sequence());
    assert_eq!(Vec::from_iter(sequences), [2; 100]);
}
