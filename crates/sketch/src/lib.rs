//! Small summaries of id streams: frequencies, distinct counts and divergence.
//!
//! The sketches take 64-bit keys. Make them with an [`IdHasher`], so that whoever chooses the ids
//! cannot choose which of them collide.

mod alarm;
mod ams;
mod ankle;
mod bjkst;
mod bounded;
mod count_min;
mod hash;
mod last_heard;
mod misra_gries;

pub use alarm::BiasAlarm;
pub use ams::Ams;
pub use ankle::{Ankle, PrintedAnkle};
pub use bjkst::Bjkst;
pub use count_min::CountMin;
pub use hash::IdHasher;
pub use last_heard::LastHeard;
pub use misra_gries::{Frequent, MisraGries};
