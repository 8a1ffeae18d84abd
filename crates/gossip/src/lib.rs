//! The peerlot gossip protocol as a state machine with no I/O.
