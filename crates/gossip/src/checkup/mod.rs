//! The checkup: what a node can learn of itself only from its peers. Can they dial it, and is its
//! clock right? It also answers the same questions for them.

mod clock;
mod reach;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

use peerlot_identity::NodeId;
use peerlot_rate::{Rate, TokenBucket};

use crate::event::{Event, LinkInfo, Outbox, Purpose, Question};
use crate::{Config, LinkId, Message};
use clock::ClockPoll;
use reach::ReachTest;

/// The lead among random peers that settles a question in a large cluster. With 30% liars, chance
/// gives it once in a million polls, and with 40% once in 700.
const DECISIVE_LEAD: usize = 16;
/// Dials made for others: one a round, after this many. Each goes where the asker says.
const DIAL_BACK_BURST: u32 = 32;
/// Rounds for which a question waits for its link, or for its answer.
const QUESTION_ROUNDS: u64 = 30;

/// How many peers a conclusion about this node rests on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    /// The peers that say so.
    pub agreeing: usize,
    /// The peers that were asked.
    pub asked: usize,
}

pub(crate) struct Checkup {
    dial_back_rate: Rate,
    clock: ClockPoll,
    reach: ReachTest,
    questions: Vec<Asking>,
    dial_backs: Vec<DialBack>,
    dial_back_tokens: TokenBucket,
}

struct Asking {
    peer: NodeId,
    question: Question,
    round: u64,
    /// `None` while the link is being dialled.
    link: Option<LinkId>,
}

/// The dials that one peer has asked for.
struct DialBack {
    peer: NodeId,
    reply_on: LinkId,
    dials_left: usize,
}

/// Asking.
impl Checkup {
    pub fn new(config: &Config) -> Self {
        Self {
            dial_back_rate: Rate::new(config.interval, DIAL_BACK_BURST),
            clock: ClockPoll::default(),
            reach: ReachTest::new(),
            questions: Vec::new(),
            dial_backs: Vec::new(),
            dial_back_tokens: TokenBucket::default(),
        }
    }

    /// `others` is the estimated number of other members.
    pub fn round(&mut self, others: usize, out: &mut Outbox) {
        let round = out.counters.rounds;
        self.questions
            .retain(|it| round < it.round + QUESTION_ROUNDS);
        if self.clock.round(others, round, out.now) {
            out.emit(Event::NeedWitness(Question::Clock));
        }
        for _ in 0..self.reach.round(others, round) {
            out.emit(Event::NeedWitness(Question::Reach));
        }
    }

    /// Whether this peer can add anything to what is known.
    pub fn is_worth_asking(&self, peer: &NodeId, question: Question, round: u64) -> bool {
        match question {
            Question::Clock => !self.clock.has_fresh_answer(peer, round),
            Question::Reach => !self.reach.has_asked(peer),
        }
    }

    /// Whether the question is worth a dial, if every linked peer has been asked.
    pub fn is_worth_a_dial(&self, question: Question) -> bool {
        question == Question::Reach || self.clock.is_in_doubt()
    }

    /// Asks on `link`, or if there is none yet, on the next link to this peer.
    pub fn ask(
        &mut self,
        peer: NodeId,
        question: Question,
        link: Option<LinkId>,
        out: &mut Outbox,
    ) {
        // Every opinion tells the time.
        self.clock.asked(peer, out.counters.rounds);
        if question == Question::Reach {
            self.reach.asked(peer);
        }
        self.questions.push(Asking {
            peer,
            question,
            round: out.counters.rounds,
            link,
        });
        if let Some(link) = link {
            send_question(link, question, out);
        }
    }

    pub fn connected(&mut self, link: &LinkInfo, out: &mut Outbox) {
        match link.purpose {
            Purpose::Inbound => return self.reach.called(link.peer, out.counters.rounds),
            Purpose::DialBack => return,
            _ => self.reach.dialled(link.peer),
        }
        for asking in &mut self.questions {
            if asking.peer == link.peer && asking.link.is_none() {
                asking.link = Some(link.id);
                send_question(link.id, asking.question, out);
            }
        }
    }

    /// Whether an answer is owed on this link.
    pub fn awaits_answer(&self, link: LinkId) -> bool {
        self.questions.iter().any(|it| it.link == Some(link))
    }

    /// Takes an opinion, and says whether it was asked for.
    pub fn opinion(
        &mut self,
        link: &LinkInfo,
        unix: u64,
        reached: Option<bool>,
        out: &mut Outbox,
    ) -> bool {
        let question = reached.map_or(Question::Clock, |_| Question::Reach);
        let fits = |it: &Asking| it.link == Some(link.id) && it.question == question;
        let Some(position) = self.questions.iter().position(fits) else {
            return false;
        };
        self.questions.swap_remove(position);
        let round = out.counters.rounds;
        self.clock.answer(link.peer, unix, round, out.now);
        if let Some(reached) = reached {
            self.reach.answer(link.peer, reached, round);
        }
        true
    }

    pub fn moved(&mut self, round: u64) {
        self.reach.moved(round);
    }

    pub fn reported_silent(&mut self) {
        self.reach.doubted();
    }

    pub fn unreachable(&self) -> Option<Verdict> {
        self.reach.verdict()
    }

    pub fn clock_offset(&self) -> Option<(i64, Verdict)> {
        self.clock.offset()
    }
}

fn send_question(link: LinkId, question: Question, out: &mut Outbox) {
    let dial_back = question == Question::Reach;
    out.send(link, Message::Checkup { dial_back });
}

/// Answering.
impl Checkup {
    pub fn tell_time(&self, link: LinkId, out: &mut Outbox) {
        send_opinion(link, None, out);
    }

    /// Dials a peer at those of its `addresses` that this node may dial. Past the limits it stays
    /// silent, which the asker does not take for a failure.
    pub fn dial_back(&mut self, link: &LinkInfo, addresses: Vec<SocketAddr>, out: &mut Outbox) {
        if addresses.is_empty() {
            return send_opinion(link.id, Some(false), out);
        }
        if self.dial_backs.iter().any(|it| it.peer == link.peer)
            || !self.may_dial(addresses.len(), out.elapsed())
        {
            return;
        }
        self.dial_backs.push(DialBack {
            peer: link.peer,
            reply_on: link.id,
            dials_left: addresses.len(),
        });
        for address in addresses {
            out.emit(Event::Dial {
                purpose: Purpose::DialBack,
                address,
                expect: link.peer,
            });
        }
    }

    fn may_dial(&mut self, dials: usize, now: Duration) -> bool {
        let tokens = &mut self.dial_back_tokens;
        tokens.spend(self.dial_back_rate, now, dials as u32)
    }

    /// One of the dials for `peer` is over. `reached` is `None` if there was no room to make it.
    pub fn dial_back_ended(&mut self, peer: NodeId, reached: Option<bool>, out: &mut Outbox) {
        let Some(position) = self.dial_backs.iter().position(|it| it.peer == peer) else {
            return;
        };
        self.dial_backs[position].dials_left -= 1;
        if reached != Some(false) || self.dial_backs[position].dials_left == 0 {
            let done = self.dial_backs.swap_remove(position);
            if reached.is_some() {
                send_opinion(done.reply_on, reached, out);
            }
        }
    }

    pub fn link_ended(&mut self, link: LinkId) {
        self.questions.retain(|it| it.link != Some(link));
        self.dial_backs.retain(|it| it.reply_on != link);
    }
}

fn send_opinion(link: LinkId, reached: Option<bool>, out: &mut Outbox) {
    let unix = out.now.unix;
    out.send(link, Message::Opinion { unix, reached });
}
