//! Faults and attacks in the simulator.
