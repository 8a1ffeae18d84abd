//! Small summaries of id streams: frequencies, distinct counts and divergence.
//!
//! The sketches take 64-bit keys. Make them with an [`IdHasher`], so that whoever chooses the ids
//! cannot choose which of them collide.

mod count_min;
mod hash;
mod last_heard;

pub use count_min::CountMin;
pub use hash::IdHasher;
pub use last_heard::LastHeard;
