//! The attacks by name, and which of them combine.

use anyhow::{Result, bail};
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Attack {
    /// Answer like honest nodes, and make no extra calls
    None,
    /// Answer only with liars, each as rarely as can be, and make 10 calls a round
    Flood,
    /// Flood, with a quarter of each answer slanted
    FloodQuarter,
    /// Flood, with half of each answer slanted
    FloodHalf,
    /// One liar's id, repeated
    Peak,
    /// Hide until round 500, then flood
    Sleeper,
    /// Hide and flood, again and again
    Pulse,
    /// Flood, and every liar calls each victim every round
    Eclipse,
    /// Eclipse, against victims that join from honest seeds in round 500
    EclipseJoin,
    /// Replay one honest id in half of each answer, and report it dead
    Smear,
    /// See into every memory and send only liars that it lacks; push records, sign new ones to crowd
    /// out honest news, replay the dead, and report the living
    Oracle,
    /// Send the victims each honest member's record, followed by an old leave of that member
    ReplayLeaves,
    /// Keep every inbound link of every node, and carry leaves over them but no returns
    HoldLinks,
    /// Use up every node's allowances for reports with false ones
    HideDeaths,
    /// Report the honest peers that a node holds, so that it probes them and gossips with liars
    Steer,
    /// Do not call the nodes that hold the caller
    Shy,
    /// Answer pings, but never a request for records
    Stall,
    /// Answer pings just before they time out
    Slow,
    /// Only half the liars are members. Every 50 rounds they leave, and the other half return
    Swap,
    /// Fill half of each list with ids that belong to nobody
    InventIds,
    /// Fill half of each list with honest ids, to use up their turns, and never send their records
    WithholdRecords,
    /// In every round, have a liar that each victim holds leave and return, to be its next partner
    Rejoin,
    /// Greet each node that starts with an old leave of every honest member
    OldLeaves,
    /// With hold-links, hold them from advertised addresses and answer no ping on them
    MuteLinks,
    /// Fill half of each answer with the records of crashed members, of which there are three for
    /// each live one
    ReplayDead,
    /// Push the records of that many crashed members to every node at once, every 100 rounds
    DeadBursts,
}

impl Attack {
    /// The attacks that only the simulator plays, and only against the daemon's own protocol. Each
    /// is added to a flood, unless another way of answering is listed.
    pub const ON_PROTOCOL: [Self; 15] = [
        Self::ReplayLeaves,
        Self::HoldLinks,
        Self::HideDeaths,
        Self::Steer,
        Self::Shy,
        Self::Stall,
        Self::Slow,
        Self::Swap,
        Self::InventIds,
        Self::WithholdRecords,
        Self::Rejoin,
        Self::OldLeaves,
        Self::MuteLinks,
        Self::ReplayDead,
        Self::DeadBursts,
    ];

    /// Parses the attacks that liars on real sockets can make.
    pub fn live_parser() -> impl TypedValueParser<Value = Self> {
        let live = Self::value_variants()
            .iter()
            .filter(|attack| !Self::ON_PROTOCOL.contains(attack));
        PossibleValuesParser::new(live.filter_map(Self::to_possible_value))
            .try_map(|name| Self::from_str(&name, false))
    }

    /// Its name on the command line.
    pub fn name(self) -> String {
        let value = self.to_possible_value().expect("no attack is hidden");
        value.get_name().into()
    }
}

/// Attacks that are made together.
#[derive(Clone, Copy)]
pub struct Attacks(u32);

impl Attacks {
    pub fn has(self, attack: Attack) -> bool {
        self.0 & (1 << attack as u32) != 0
    }

    pub fn has_any(self, attacks: &[Attack]) -> bool {
        attacks.iter().any(|&attack| self.has(attack))
    }

    /// How the liars answer in a round. Several ways take turns.
    pub(super) fn answer_in(self, round: u32) -> Attack {
        use Attack::{Flood, FloodHalf, FloodQuarter, Peak};
        let ways = [Attack::None, Flood, FloodQuarter, FloodHalf, Peak];
        let mut listed = ways.into_iter().filter(|&way| self.has(way));
        let turn = round as usize % listed.clone().count().max(1);
        listed.nth(turn).unwrap_or(Flood)
    }

    pub fn validate(self) -> Result<()> {
        let floods = Attack::value_variants()
            .iter()
            .filter(|&&attack| attack != Attack::None && !Attack::ON_PROTOCOL.contains(&attack));
        let conflicts = floods
            .map(|&flood| (Attack::None, flood, "say how liars answer"))
            .chain([
                (Attack::Sleeper, Attack::Pulse, "say when liars hide"),
                (Attack::Eclipse, Attack::EclipseJoin, "choose the victims"),
            ]);
        for (one, other, reason) in conflicts {
            if self.has(one) && self.has(other) {
                let (one, other) = (one.name(), other.name());
                bail!("the attacks {one} and {other} do not combine, as both {reason}");
            }
        }
        Ok(())
    }
}

impl From<Attack> for Attacks {
    fn from(attack: Attack) -> Self {
        Self(1 << attack as u32)
    }
}

impl From<&[Attack]> for Attacks {
    fn from(attacks: &[Attack]) -> Self {
        Self((attacks.iter()).fold(0, |set, &attack| set | Self::from(attack).0))
    }
}
