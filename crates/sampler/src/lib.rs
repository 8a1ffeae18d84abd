//! Node samplers, robust stream samples and unequal-probability draws.

mod memory;
mod node;
mod paced;
mod paper;
pub mod pivotal;
pub mod robust;

pub use memory::Memory;
pub use node::{Admission, NodeSampler, SamplerConfig, Strategy, UnknownStrategy};
pub use paced::window_rounds;
