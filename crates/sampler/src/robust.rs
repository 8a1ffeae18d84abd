//! Stream samples that stay representative against an adversary who watches them
//! (Ben-Eliezer and Yogev, "The Adversarial Robustness of Sampling", 2020).
//!
//! A sample is an ε-approximation if every range of a set system has the same density in it as in
//! the stream, to within ε. For a stream fixed in advance, the size needed grows with the system's
//! VC dimension. An adversary who sees the sample before choosing each item defeats that size. But
//! one range's error is a martingale whatever the adversary does, so a union bound over the ranges
//! restores the guarantee: the samplers stay as they are, and ln(ranges) replaces the dimension.

mod samplers;
mod sizing;

pub use samplers::{Bernoulli, Reservoir};
pub use sizing::{Guarantee, SetSystem, SizingError};
