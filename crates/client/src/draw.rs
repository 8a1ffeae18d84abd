//! Describing a draw.

use crate::proto::{DrawMethod, DrawStep, GetPeersRequest};

/// What [`Client::draw`](crate::Client::draw) should draw.
#[derive(Clone, Debug)]
#[must_use]
pub struct Draw(pub(crate) GetPeersRequest);

impl Draw {
    /// Up to `count` distinct peers, each as likely as any other unless weights are given.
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

    /// Only peers that offer this service. Each comes with its `endpoints`.
    pub fn service(mut self, name: impl Into<String>) -> Self {
        self.0.service = name.into();
        self
    }

    /// Fails with [`Error::Unhealthy`](crate::Error::Unhealthy) while the node is failing or has yet
    /// to reach its cluster, where the draw could be empty through no fault of the peers.
    pub fn require_healthy(mut self) -> Self {
        self.0.require_healthy = true;
        self
    }

    /// Never the peer with this id.
    pub fn exclude(mut self, id: impl Into<String>) -> Self {
        self.0.exclude_ids.push(id.into());
        self
    }

    /// Includes each peer in proportion to the number in this tag.
    ///
    /// Peers can lie, so a weight that no certificate fixes counts for at most 4 times the median,
    /// unless [`weight_cap`](Self::weight_cap) says otherwise.
    pub fn weight_tag(mut self, key: impl Into<String>) -> Self {
        self.0.weight_tag = key.into();
        self
    }

    /// Gives the peer with this id a weight of your own, whatever its tag says.
    pub fn weight(mut self, id: impl Into<String>, weight: f64) -> Self {
        self.0.weights.insert(id.into(), weight);
        self
    }

    /// Lets no weight count for more than `cap`. Infinity lifts every cap.
    pub fn weight_cap(mut self, cap: f64) -> Self {
        self.0.weight_cap = Some(cap);
        self
    }

    /// The weight of peers that have no usable one. Without it they are never drawn.
    pub fn default_weight(mut self, weight: f64) -> Self {
        self.0.default_weight = weight;
        self
    }

    /// Spreads the draw over this tag's values, without changing any peer's chance.
    pub fn spread_tag(mut self, key: impl Into<String>) -> Self {
        self.0.spread_tag = key.into();
        self
    }

    /// Reads only the tags that certificates fix, for the filter, the weights and the spread. A
    /// service then counts only if the certificate names it.
    pub fn certified_only(mut self) -> Self {
        self.0.certified_only = true;
        self
    }

    /// Decides which peers come together, and not how often each one comes.
    pub fn method(mut self, method: DrawMethod) -> Self {
        self.0.set_method(method);
        self
    }

    /// How peers compete under the multivotal and generalised Fuller methods.
    pub fn step(mut self, step: DrawStep) -> Self {
        self.0.set_step(step);
        self
    }

    /// How many peers compete at a time under those two methods, from 2 to 64.
    pub fn r(mut self, r: u32) -> Self {
        self.0.r = Some(r);
        self
    }
}
