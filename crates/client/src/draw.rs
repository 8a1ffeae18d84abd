//! Describing a draw.

use crate::proto::GetPeersRequest;

/// What [`Client::draw`](crate::Client::draw) should draw.
#[derive(Clone, Debug)]
#[must_use]
pub struct Draw(pub(crate) GetPeersRequest);

impl Draw {
    /// Up to `count` distinct peers, each as likely as any other.
    pub fn new(count: u32) -> Self {
        Self(GetPeersRequest {
            count: Some(count),
            ..Default::default()
        })
    }

    /// Only peers that have this tag with this value. With several keys, all must match.
    pub fn tag(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.0.tags.insert(key.into(), value.into());
        self
    }

    /// Never the peer with this id.
    pub fn exclude(mut self, id: impl Into<String>) -> Self {
        self.0.exclude_ids.push(id.into());
        self
    }
}
