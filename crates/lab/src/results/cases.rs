//! The runs behind docs/results.md, and the figures that each table shows of them.
//!
//! Every case says something that no other does, and is no longer than that takes.

use crate::sim::Outcome;

pub type Figure = fn(&Outcome) -> Option<f64>;

pub struct Table {
    pub title: &'static str,
    /// The flags that its rows share.
    pub flags: &'static str,
    pub columns: &'static [(&'static str, Figure)],
    pub rows: &'static [Row],
}

pub struct Row {
    pub name: &'static str,
    pub flags: &'static str,
    /// Whether it gets every seed, or only the first.
    pub repeated: bool,
}

const fn row(name: &'static str, flags: &'static str) -> Row {
    let repeated = true;
    Row {
        name,
        flags,
        repeated,
    }
}

const fn once(name: &'static str, flags: &'static str) -> Row {
    Row {
        repeated: false,
        ..row(name, flags)
    }
}

/// Flags with the flood and every attack on the protocol that adds to it.
macro_rules! all {
    ($flags:literal) => {
        concat!("--attack replay-leaves,hold-links,hide-deaths ", $flags)
    };
}

const STEADY: (&str, Figure) = ("`steady`", |it| Some(it.steady));
const PEAK: (&str, Figure) = ("`peak`", |it| Some(it.peak));
const FORMED: (&str, Figure) = ("Liars", |it| it.formed_peak);
const BUSIEST: (&str, Figure) = ("Busiest tenth", |it| it.formed_busiest_tenth);
const WORST_NODE: (&str, Figure) = ("`worst_node`", |it| Some(it.worst_node));
const TURNOVER: (&str, Figure) = ("`turnover`", |it| Some(it.turnover));
const KILOBYTES: (&str, Figure) = ("kB a round", |it| Some(it.bytes_per_round / 1e3));

pub const WHOLE: &str = "--memory 1024";
/// A cluster that forms under a flood, and is then restarted node by node.
pub const LIFE: &str = "--from-seeds --seeds 3 --rolling-restart 1 --rounds 1000";
pub const BRAHMS_FORMING: &str = "--sampler brahms --from-seeds --rounds 1000";
pub const BASALT_FORMING: &str = "--sampler basalt --from-seeds --rounds 1000";

#[rustfmt::skip]
pub const TABLES: &[Table] = &[
    Table {
        title: "Held whole",
        flags: WHOLE,
        columns: &[
            FORMED,
            BUSIEST,
            WORST_NODE,
            ("Rounds to join", |it| it.joiner_rounds.map(f64::from)),
            ("Rounds to notice a death", |it| it.death_rounds.map(f64::from)),
        ],
        rows: &[
            row("Forming at once, flood", "--from-seeds --rounds 60"),
            row("Forming at once, hold-links", "--attack hold-links --from-seeds --rounds 60"),
            row("Forming at once, all", all!("--from-seeds --rounds 60")),
            row("Forming over 300 rounds, all", all!("--from-seeds --start-over 300 --rounds 660")),
            row("Forming, then restarts by leave, flood", LIFE),
            once("Restarts by leave with a lying seed, all", all!("--seeds 2 --lying-seeds 1 --rolling-restart 1 --rounds 905")),
            row("60 restarts by crash, all", all!("--seeds 3 --rolling-restart 1 --crash --rounds 260")),
            row("Deaths, hide-deaths", "--attack none,hide-deaths --deaths 30 --rounds 300"),
            row("Deaths, and joins with a lying seed, all", all!("--deaths 20 --joiners 20 --seeds 2 --lying-seeds 1 --rounds 280")),
            once("Deaths, hide-deaths and mute-links", "--attack none,hold-links,mute-links,hide-deaths --deaths 10 --rounds 250"),
            once("f = 0.4: forming at once, all", all!("--byzantine 0.4 --from-seeds --rounds 60")),
            once("f = 0.4: 60 restarts by leave, all", all!("--byzantine 0.4 --seeds 3 --rolling-restart 1 --rounds 260")),
            once("f = 0.4: deaths, and joins with a lying seed, all", all!("--byzantine 0.4 --deaths 20 --joiners 20 --seeds 2 --lying-seeds 1 --rounds 280")),
        ],
    },
    Table {
        title: "Memory 128",
        flags: "",
        columns: &[
            FORMED,
            STEADY,
            BUSIEST,
            WORST_NODE,
            ("Liars at joiners", |it| it.joiner_peak),
            ("Dead draws", |it| it.dead_peak),
        ],
        rows: &[
            row("Forming at once, no liars", "--byzantine 0 --from-seeds --rounds 60"),
            row("Forming at once, flood", "--from-seeds --rounds 500"),
            once("Forming at once, old-leaves", "--attack old-leaves --from-seeds --rounds 200"),
            row("Forming at once, all", all!("--from-seeds --rounds 200")),
            row("Forming over 300 rounds, all", all!("--from-seeds --start-over 300 --rounds 660")),
            row("Forming, then restarts by leave, flood", LIFE),
            row("Restarts by crash, flood", "--seeds 3 --rolling-restart 1 --crash --rounds 905"),
            once("Restarts by leave with a lying seed, all", all!("--seeds 2 --lying-seeds 1 --rolling-restart 1 --rounds 905")),
            row("130 restarts by crash, all", all!("--seeds 3 --rolling-restart 1 --crash --rounds 330")),
            row("Deaths, and joins with a lying seed, all", all!("--deaths 20 --joiners 20 --seeds 2 --lying-seeds 1 --rounds 330")),
            once("f = 0.4: forming, then restarts by leave, flood", "--byzantine 0.4 --from-seeds --seeds 3 --rolling-restart 1 --rounds 800"),
            once("f = 0.4: forming at once, all", all!("--byzantine 0.4 --from-seeds --rounds 200")),
            once("f = 0.4: deaths, and joins with a lying seed, all", all!("--byzantine 0.4 --deaths 20 --joiners 20 --seeds 2 --lying-seeds 1 --rounds 330")),
        ],
    },
    Table {
        title: "Memory 128, from a fair sample",
        flags: "",
        columns: &[
            STEADY,
            PEAK,
            TURNOVER,
            KILOBYTES,
            ("Liars at victims", |it| it.victim),
            ("Dead draws", |it| it.dead),
        ],
        rows: &[
            row("No liars", "--byzantine 0 --rounds 400"),
            row("Flood", "--rounds 1000"),
            row("Sleeper", "--attack sleeper --rounds 1200"),
            row("Eclipse, replay-leaves", "--attack eclipse,replay-leaves --rounds 600"),
            row("Invent-ids, withhold-records", "--attack invent-ids,withhold-records --rounds 600"),
            row("Replay-dead", "--attack replay-dead --rounds 600"),
            once("Dead-bursts", "--attack dead-bursts --rounds 600"),
            once("Rejoin", "--attack rejoin --rounds 600"),
            once("Pulse", "--attack pulse --rounds 1600"),
            once("f = 0.1: flood", "--byzantine 0.1 --rounds 1000"),
            once("f = 0.4: flood", "--byzantine 0.4 --rounds 1000"),
            once("f = 0.4: peak", "--byzantine 0.4 --attack peak --rounds 600"),
            once("f = 0.4: sleeper", "--byzantine 0.4 --attack sleeper --rounds 1200"),
            once("f = 0.4: eclipse of a newcomer", "--byzantine 0.4 --attack eclipse-join --rounds 1000"),
            once("f = 0.4: flood with churn", "--byzantine 0.4 --churn 0.01 --rounds 1000"),
            once("f = 0.4: oracle with churn", "--byzantine 0.4 --attack oracle --churn 0.01 --rounds 600"),
            once("Flood, turnover 0.3", "--turnover 0.3 --rounds 1000"),
            once("Flood, turnover 1.2", "--turnover 1.2 --rounds 1000"),
            once("Pulse, turnover 1.2", "--turnover 1.2 --attack pulse --rounds 1600"),
            once("f = 0.4: flood with churn, turnover 1.2", "--byzantine 0.4 --turnover 1.2 --churn 0.01 --rounds 1000"),
        ],
    },
    Table {
        title: "Smear",
        flags: "--attack smear",
        columns: &[STEADY, ("Smeared node, over its fair share", |it| it.smeared)],
        rows: &[once("f = 0.4", "--byzantine 0.4 --rounds 600")],
    },
    Table {
        title: "Other samplers, flood",
        flags: "",
        columns: &[STEADY, PEAK, TURNOVER, KILOBYTES],
        rows: &[
            once("Brahms", "--sampler brahms --rounds 1000"),
            once("Basalt", "--sampler basalt --rounds 1000"),
            once("Brahms, forming", BRAHMS_FORMING),
            once("Basalt, forming", BASALT_FORMING),
            once("`paper`, 100 × 5", "--sampler paper --rounds 600"),
            once("`paper`, 250 × 10", "--sampler paper --width 250 --depth 10 --rounds 300"),
            once("`none`", "--sampler none --rounds 60"),
        ],
    },
    Table {
        title: "10,000 nodes, flood",
        flags: "--nodes 10000",
        columns: &[FORMED, STEADY, BUSIEST, WORST_NODE],
        rows: &[
            once("Memory 1,024: forming, then 10 restarts a round", "--memory 1024 --from-seeds --seeds 3 --rolling-restart 10 --rounds 300"),
            once("Memory 160 and batch 160, from a fair sample", "--memory 160 --batch 160 --rounds 200"),
        ],
    },
];

/// A row's flags in full. Three members in ten lie, unless it says otherwise.
pub fn flags(shared: &str, own: &str) -> String {
    let liars = match own.contains("--byzantine") {
        true => "",
        false => "--byzantine 0.3",
    };
    let parts = [liars, shared, own].into_iter();
    Vec::from_iter(parts.filter(|part| !part.is_empty())).join(" ")
}

#[test]
fn every_case_is_a_valid_scenario() {
    for table in TABLES {
        for row in table.rows {
            let flags = flags(table.flags, row.flags);
            assert!(crate::sim::Scenario::from_flags(&flags).is_ok(), "{flags}");
        }
    }
}
