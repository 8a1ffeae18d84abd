//! The commands that reproduce the node sampling paper and the pivotal paper.

pub mod effort;
pub mod node_sampling;
pub mod pivotal;
pub mod sample;

/// Quick, since experiments draw billions of numbers, and the same on every platform.
type Random = rand::rngs::Xoshiro256PlusPlus;
