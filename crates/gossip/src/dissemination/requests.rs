//! What this node has asked for on each link, so that it takes nothing else for an answer.

use std::time::Duration;

use crate::LinkId;

/// A link whose catch-ups bring nothing waits up to 2 to the power of this many half rounds.
const MAX_CATCH_UP_BACKOFF: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    /// For the digest of a partner, which stands for random records if it equals this node's.
    Digest,
    /// For this many random records.
    Pull(usize),
    /// For this many short ids, or from an older release, records.
    List { ids: usize, records: usize },
    /// For this many of the records of a list that had `listed` ids.
    Fetch { records: usize, listed: usize },
    /// For at most this many of the records that this node lacks.
    CatchUp(usize),
}

impl Request {
    /// The most records that may answer it.
    pub fn records(self) -> usize {
        match self {
            Self::Digest => 0,
            Self::Pull(records)
            | Self::CatchUp(records)
            | Self::List { records, .. }
            | Self::Fetch { records, .. } => records,
        }
    }
}

struct Entry {
    link: LinkId,
    open: Option<Request>,
    next_catch_up: Duration,
    /// Catch-ups in a row that brought nothing.
    fruitless: u32,
    /// Records that catch-ups have brought, and new members among them.
    received: usize,
    new_members: usize,
}

/// A node asks on a handful of links, so scanning beats hashing.
#[derive(Default)]
pub(super) struct Requests(Vec<Entry>);

impl Requests {
    fn find(&mut self, link: LinkId) -> Option<&mut Entry> {
        self.0.iter_mut().find(|entry| entry.link == link)
    }

    /// Notes a request, unless the link already owes records.
    pub fn open(&mut self, link: LinkId, request: Request) -> bool {
        match self.find(link) {
            Some(entry) if entry.open.is_some_and(|open| open != Request::Digest) => return false,
            Some(entry) => entry.open = Some(request),
            None => self.0.push(Entry {
                link,
                open: Some(request),
                next_catch_up: Duration::ZERO,
                fruitless: 0,
                received: 0,
                new_members: 0,
            }),
        }
        true
    }

    /// Takes the open request, if it is of the kind that an answer `fits`.
    pub fn take(&mut self, link: LinkId, fits: impl Fn(Request) -> bool) -> Option<Request> {
        self.find(link)?.open.take_if(|&mut open| fits(open))
    }

    pub fn may_catch_up(&mut self, link: LinkId, now: Duration) -> bool {
        self.find(link).is_none_or(|it| now >= it.next_catch_up)
    }

    pub fn caught_up(&mut self, link: LinkId, learned: bool, now: Duration, interval: Duration) {
        if let Some(entry) = self.find(link) {
            entry.fruitless = match learned {
                true => 0,
                false => (entry.fruitless + 1).min(MAX_CATCH_UP_BACKOFF),
            };
            entry.next_catch_up = now + interval * (1 << entry.fruitless) / 2;
        }
    }

    /// Adds a page to the link's totals of records and of new members, and returns those.
    pub fn add_page(&mut self, link: LinkId, records: usize, new_members: usize) -> (usize, usize) {
        let Some(entry) = self.find(link) else {
            return (records, new_members);
        };
        entry.received = entry.received.saturating_add(records);
        entry.new_members = entry.new_members.saturating_add(new_members);
        (entry.received, entry.new_members)
    }

    pub fn forget(&mut self, link: LinkId) {
        self.0.retain(|entry| entry.link != link);
    }
}
