//! Describing which peers to list, sample or watch.

use crate::Tags;

/// Which peers a list, a stream of samples or a watch covers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Selection {
    pub(crate) tags: Tags,
    pub(crate) service: String,
    pub(crate) require_healthy: bool,
}

impl Selection {
    /// Every peer that a draw could return.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only peers that have this tag with this value. With several keys, all must match.
    pub fn tag(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.tags.insert(key.into(), value.into());
        self
    }

    /// Only peers that have all of these tags.
    pub fn tags(mut self, tags: Tags) -> Self {
        self.tags.extend(tags);
        self
    }

    /// Only peers that offer this service. Each comes with its `endpoints`.
    pub fn service(mut self, name: impl Into<String>) -> Self {
        self.service = name.into();
        self
    }

    /// Fails with [`Error::Unhealthy`](crate::Error::Unhealthy) while the node is failing or has yet
    /// to reach its cluster, where peers could be missing through no fault of theirs.
    pub fn require_healthy(mut self) -> Self {
        self.require_healthy = true;
        self
    }
}
