//! The peerlot daemon and its command line.

fn main() {}
