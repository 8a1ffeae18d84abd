//! Node samplers, robust stream samples and unequal-probability draws.

mod effort;
mod memory;
mod node;
mod omniscient;
mod paced;
mod paper;
pub mod pivotal;
mod population;
pub mod robust;

pub use effort::{Effort, EffortError};
pub use memory::Memory;
pub use node::{Admission, NodeSampler, SamplerConfig, Strategy, UnknownStrategy};
pub use omniscient::OmniscientSampler;
pub use paced::window_rounds;
