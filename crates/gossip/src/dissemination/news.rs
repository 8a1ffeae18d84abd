//! Flooding: each change goes out once on every link but the one it came by.
//!
//! The first item after a quiet spell leaves at once. Later ones wait a moment and leave together,
//! so that a mass join costs a few messages a link rather than one for each newcomer.

use std::sync::Arc;
use std::time::Duration;

use peerlot_identity::{Record, Revocation};

use crate::event::Outbox;
use crate::limits::MAX_ITEMS;
use crate::records::fit_in_message;
use crate::{LinkId, Message, Report};

/// Each item, with the link that it came by.
type Queue<T> = Vec<(T, Option<LinkId>)>;

#[derive(Default)]
pub(super) struct NewsQueue {
    records: Queue<Arc<Record>>,
    revocations: Queue<Revocation>,
    reports: Queue<Report>,
    next_flush: Duration,
}

/// One piece of news.
pub(crate) enum Item {
    Record(Arc<Record>),
    Revocation(Revocation),
    Report(Report),
}

impl NewsQueue {
    pub fn push(&mut self, item: Item, came_by: Option<LinkId>) {
        match item {
            Item::Record(record) => self.records.push((record, came_by)),
            Item::Revocation(revocation) => self.revocations.push((revocation, came_by)),
            Item::Report(report) => self.reports.push((report, came_by)),
        }
    }

    pub fn len(&self) -> usize {
        self.records.len() + self.revocations.len() + self.reports.len()
    }

    /// A queue that would fill a message is due at once, which bounds it.
    pub fn next_deadline(&self) -> Option<Duration> {
        match self.len() {
            0 => None,
            1..MAX_ITEMS => Some(self.next_flush),
            _ => Some(Duration::ZERO),
        }
    }

    /// Sends everything, and gathers what comes next for a `pause`.
    pub fn flush(
        &mut self,
        links: impl Iterator<Item = LinkId>,
        pause: Duration,
        out: &mut Outbox,
    ) {
        let next_flush = out.elapsed() + pause;
        let queued = std::mem::take(self);
        self.next_flush = next_flush;
        for link in links {
            let mut records = bound_for(link, &queued.records);
            let mut revocations = bound_for(link, &queued.revocations);
            let mut reports = bound_for(link, &queued.reports);
            while !(records.is_empty() && revocations.is_empty() && reports.is_empty()) {
                let fitting = fit_in_message(&records);
                let message = Message::News {
                    records: take_front(&mut records, fitting),
                    revocations: take_front(&mut revocations, MAX_ITEMS),
                    reports: take_front(&mut reports, MAX_ITEMS),
                };
                out.send(link, message);
            }
        }
    }
}

fn bound_for<T: Clone>(link: LinkId, queue: &Queue<T>) -> Vec<T> {
    let from_elsewhere = queue.iter().filter(|(_, came_by)| *came_by != Some(link));
    from_elsewhere.map(|(item, _)| item.clone()).collect()
}

fn take_front<T>(items: &mut Vec<T>, count: usize) -> Vec<T> {
    let rest = items.split_off(count.min(items.len()));
    std::mem::replace(items, rest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    const PAUSE: Duration = Duration::from_millis(100);

    fn flush(queue: &mut NewsQueue) -> Vec<(u64, usize)> {
        let out = &mut outbox();
        queue.flush([1, 2].map(LinkId).into_iter(), PAUSE, out);
        let size = |(link, message): (LinkId, _)| match message {
            Message::News { records, .. } => (link.0, records.len()),
            other => panic!("{other:?}"),
        };
        out.sent().into_iter().map(size).collect()
    }

    #[test]
    fn the_first_item_leaves_at_once_and_not_the_way_it_came() {
        let mut queue = NewsQueue::default();
        queue.push(Item::Record(record(1, 1)), Some(LinkId(1)));
        assert_eq!(queue.next_deadline(), Some(Duration::ZERO));
        assert_eq!(flush(&mut queue), [(2, 1)]);
        queue.push(Item::Record(record(1, 2)), None);
        assert_eq!(queue.next_deadline(), Some(PAUSE));
    }

    #[test]
    fn a_long_queue_does_not_wait_and_leaves_in_pages() {
        let (mut queue, record) = (NewsQueue::default(), record(1, 1));
        flush(&mut queue);
        (0..300).for_each(|_| queue.push(Item::Record(record.clone()), Some(LinkId(2))));
        assert_eq!(queue.next_deadline(), Some(Duration::ZERO));
        assert_eq!(flush(&mut queue), [(1, 256), (1, 44)]);
    }
}
