//! `peerlot peers`.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use peerlot_client::Draw;
use peerlot_client::proto::{DrawMethod, DrawStep, GetPeersResponse, Weighing};

use super::connect::Daemon;
use super::selection::Select;
use super::{members, output, short_ids, wrong_usage};
use crate::api::{MAX_COUNT, MAX_R};
use crate::json;

#[derive(clap::Args)]
pub struct PeersArgs {
    /// How many peers to draw; fewer are printed where fewer match
    #[arg(
        short = 'n',
        long,
        default_value_t = 1,
        value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_COUNT))
    )]
    count: u32,

    #[command(flatten)]
    select: Select,

    /// Never the peer with this id or short id; may be repeated
    #[arg(long, value_name = "ID")]
    exclude: Vec<String>,

    /// Read only what certificates fix, for --service, --tag, --weight and --spread
    #[arg(long)]
    certified: bool,

    /// Print a JSON array
    #[arg(long)]
    json: bool,

    /// Print only one HOST:PORT for each peer, and fail if there is none
    #[arg(long, requires = "service", conflicts_with = "json")]
    endpoints: bool,

    #[command(flatten)]
    daemon: Daemon,

    #[command(flatten)]
    design: Design,
}

#[derive(clap::Args)]
#[command(
    next_help_heading = "Weights and spread",
    group = clap::ArgGroup::new("weights").multiple(true)
)]
struct Design {
    /// Include each peer in proportion to the number in this tag
    #[arg(long, value_name = "TAG", group = "weights", value_parser = parse_key)]
    weight: Option<String>,

    /// Your own weight for the peer with this id or short id; may be repeated
    #[arg(long, value_name = "ID=WEIGHT", group = "weights", value_parser = parse_peer_weight)]
    peer_weight: Vec<(String, f64)>,

    /// The most that any weight counts for, or inf [default: 4 times the median, on self-declared
    /// weights only]
    #[arg(long, value_name = "WEIGHT", requires = "weights", value_parser = parse_cap)]
    cap: Option<f64>,

    /// The weight of peers without a usable one [default: 0, so they are never drawn]
    #[arg(long, value_name = "WEIGHT", requires = "weights", value_parser = parse_weight)]
    default_weight: Option<f64>,

    /// Spread the draw over this tag's values; no peer's chance changes
    #[arg(long, value_name = "TAG", value_parser = parse_key)]
    spread: Option<String>,

    /// Decides which peers come together [default: random-pivotal]
    #[arg(long)]
    method: Option<Method>,

    /// How peers compete in multivotal and generalised-fuller [default: brewer]
    #[arg(long)]
    step: Option<Step>,

    /// How many compete at a time in those two methods [default: 4]
    #[arg(short, long, value_parser = clap::value_parser!(u32).range(2..=i64::from(MAX_R)))]
    r: Option<u32>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Method {
    RandomPivotal,
    OrderedPivotal,
    Fuller,
    Multivotal,
    #[value(alias = "generalized-fuller")]
    GeneralisedFuller,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Step {
    Brewer,
    ComplementaryBrewer,
    RandomDirection,
}

pub async fn draw(mut args: PeersArgs) -> Result<()> {
    let weighted = args.design.peer_weight.iter().map(|(id, _)| id);
    if args
        .exclude
        .iter()
        .chain(weighted)
        .any(|id| short_ids::is_short(id))
    {
        let held = short_ids::known(&args.daemon.connect().await?).await?;
        args.exclude = short_ids::expand_all(&args.exclude, &held);
        for (id, _) in &mut args.design.peer_weight {
            *id = short_ids::expand_one(id, &held)?;
        }
    }
    let mut draw = args.select.draw(args.count);
    for id in args.exclude {
        draw = draw.exclude(id);
    }
    if args.certified {
        draw = draw.certified_only();
    }
    let draw = args.design.apply(draw);
    let drawn = args.daemon.connect().await?.draw(draw).await?;
    for warning in &drawn.warnings {
        output::remark(&format!("warning: {warning}"));
    }
    if let Some(weighing) = &drawn.weighing {
        args.design.explain(weighing);
    }
    if args.json {
        output::print_json(&json::drawn(&drawn))
    } else if args.endpoints {
        ensure!(!drawn.peers.is_empty(), args.select.no_match());
        members::print_endpoints(&drawn.peers)
    } else if drawn.weighing.is_some() {
        print_weighted(&drawn)
    } else {
        members::print_table(&drawn.peers, &args.select)
    }
}

impl Design {
    fn apply(&self, mut draw: Draw) -> Draw {
        let takes_r = matches!(
            self.method,
            Some(Method::Multivotal | Method::GeneralisedFuller)
        );
        if !takes_r && (self.step.is_some() || self.r.is_some()) {
            wrong_usage("--step and -r need --method multivotal or generalised-fuller");
        }
        let mut given = BTreeMap::new();
        for (id, weight) in &self.peer_weight {
            if given
                .insert(id, weight)
                .is_some_and(|first| first != weight)
            {
                wrong_usage(&format!("the peer {id:?} is given two different weights"));
            }
            draw = draw.weight(id, *weight);
        }
        if let Some(cap) = self.cap {
            draw = draw.weight_cap(cap);
        }
        if let Some(r) = self.r {
            draw = draw.r(r);
        }
        draw.weight_tag(self.weight.clone().unwrap_or_default())
            .default_weight(self.default_weight.unwrap_or_default())
            .spread_tag(self.spread.clone().unwrap_or_default())
            .method(match self.method {
                None => DrawMethod::Unspecified,
                Some(Method::RandomPivotal) => DrawMethod::RandomPivotal,
                Some(Method::OrderedPivotal) => DrawMethod::OrderedPivotal,
                Some(Method::Fuller) => DrawMethod::Fuller,
                Some(Method::Multivotal) => DrawMethod::Multivotal,
                Some(Method::GeneralisedFuller) => DrawMethod::GeneralisedFuller,
            })
            .step(match self.step {
                None => DrawStep::Unspecified,
                Some(Step::Brewer) => DrawStep::Brewer,
                Some(Step::ComplementaryBrewer) => DrawStep::ComplementaryBrewer,
                Some(Step::RandomDirection) => DrawStep::RandomDirection,
            })
    }

    /// Tells of weights that a default changed; what the user asked for needs no remark.
    fn explain(&self, weighing: &Weighing) {
        let peers = |count| format!("{count} peer{}", if count == 1 { "" } else { "s" });
        if let (None, Some(cap), 1..) = (self.cap, weighing.cap, weighing.capped) {
            output::remark(&format!(
                "capped the self-declared weight of {} at {cap}; --cap sets another limit",
                peers(weighing.capped)
            ));
        }
        if let (None, 1..) = (self.default_weight, weighing.unweighted) {
            output::remark(&format!(
                "left out {} without a usable weight; --default-weight gives them one",
                peers(weighing.unweighted)
            ));
        }
    }
}

fn parse_key(text: &str) -> Result<String, &'static str> {
    if text.is_empty() || text.contains('=') {
        return Err("expected a tag's key alone, such as zone");
    }
    Ok(text.to_owned())
}

fn parse_weight(text: &str) -> Result<f64, &'static str> {
    let weight = text.parse().ok().filter(|w| (0.0..=f64::MAX).contains(w));
    weight.ok_or("expected a finite number, 0 or more")
}

fn parse_cap(text: &str) -> Result<f64, &'static str> {
    let cap = text.parse().ok().filter(|&cap| cap > 0.0);
    cap.ok_or("expected a number above 0, or inf")
}

fn parse_peer_weight(text: &str) -> Result<(String, f64), &'static str> {
    let (id, weight) = text.split_once('=').ok_or("expected ID=WEIGHT")?;
    Ok((id.to_owned(), parse_weight(weight)?))
}

fn print_weighted(drawn: &GetPeersResponse) -> Result<()> {
    if drawn.peers.is_empty() {
        output::remark("no live peer matches and has a weight above 0");
        return Ok(());
    }
    let chances = drawn.inclusion_probabilities.iter();
    let cells = chances.map(|chance| [format!("{:.2}%", chance * 100.0)]);
    let rows = drawn.peers.iter().zip(cells);
    output::print(&output::peer_table_with(["CHANCE"], rows))
}
