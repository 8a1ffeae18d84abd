//! The peerlot lab.

fn main() {}
