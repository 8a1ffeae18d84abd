//! `peerlot token`.

use std::path::PathBuf;

use anyhow::Result;
use peerlot_client::proto::{CreateTokenRequest, TokenInfo, TokenState};
use peerlot_client::{Client, Tags};
use peerlot_identity::Timestamp;
use serde::Serialize;

use super::arguments::{collect_tags, parse_tag, parse_validity};
use super::certificates::{CertificateJson, label};
use super::connect::Daemon;
use super::output::{plain, print, print_json, remark, table, tag_list};
use crate::enrol::files::{self, SECRET};
use crate::enrol::joining::TokenSource;
use crate::settings::Seed;

/// Nodes named in one row of the table; the JSON has them all.
const NODES_SHOWN: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,

    /// Print JSON
    #[arg(long, global = true)]
    json: bool,

    #[command(flatten)]
    daemon: Daemon,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Print a token, with which `peerlot init --token` enrols a node
    Create(CreateArgs),
    /// List the tokens, and the nodes that each has enrolled
    List,
    /// End a token; its nodes stay, unless --nodes is given
    Revoke {
        /// The id that `token list` shows, or the token itself
        token: String,
        /// Also revoke every node that it has enrolled
        #[arg(long)]
        nodes: bool,
    },
}

#[derive(clap::Args)]
struct CreateArgs {
    /// How many nodes it can enrol [default: 1; no limit with --max-valid]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    uses: Option<u32>,
    /// How long it works [default: 1h; for ever with --max-valid]
    #[arg(long, value_name = "DURATION", value_parser = parse_validity)]
    valid_for: Option<u64>,
    /// Make a lasting token, for autoscaling, with at most this many valid certificates at once
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_valid: Option<u32>,
    /// Fix a tag in its certificates, which overrides a node's own
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = parse_tag)]
    tags: Vec<(String, String)>,
    /// How long its certificates last, and so how long a vanished node keeps its place [default: issuer.certificate_life]
    #[arg(long, value_name = "DURATION", value_parser = parse_validity)]
    certificate_life: Option<u64>,
    /// Revoke this node now, and give its name and fixed tags to the one that uses the token
    #[arg(long, value_name = "NAME", conflicts_with_all = ["uses", "max_valid"])]
    replace: Option<String>,
    /// Where nodes reach the issuer; a DNS name lets it move [default: where it advertises]
    #[arg(long = "issuer", value_name = "ADDR", value_delimiter = ',')]
    issuers: Vec<Seed>,
    /// Write it to this file, which only its owner can read
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Succeed, and make none, if that file holds a token that still works
    #[arg(long, requires = "out")]
    if_missing: bool,
}

#[derive(Serialize)]
struct TokenJson<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<&'a str>,
    id: &'a str,
    state: &'static str,
    created: u64,
    expires: Option<u64>,
    uses: Option<u32>,
    used: u32,
    max_valid: Option<u32>,
    valid: u32,
    tags: &'a Tags,
    nodes: Vec<CertificateJson<'a>>,
}

impl<'a> From<&'a TokenInfo> for TokenJson<'a> {
    fn from(info: &'a TokenInfo) -> Self {
        Self {
            token: None,
            id: &info.id,
            state: match info.state() {
                TokenState::Open => "open",
                TokenState::Full => "full",
                TokenState::UsedUp => "used_up",
                TokenState::Expired => "expired",
                TokenState::Revoked => "revoked",
                TokenState::Unspecified => "unknown",
            },
            created: info.created,
            expires: Some(info.expires).filter(|&it| it > 0),
            uses: Some(info.uses).filter(|&it| it > 0),
            used: info.used,
            max_valid: Some(info.max_valid).filter(|&it| it > 0),
            valid: info.valid,
            tags: &info.tags,
            nodes: info.nodes.iter().map(CertificateJson::from).collect(),
        }
    }
}

pub async fn run(args: Args) -> Result<()> {
    let client = args.daemon.connect().await?;
    match args.action {
        Action::Create(asked) => create(&client, asked, args.json).await,
        Action::List => list(&client.tokens().await?, args.json),
        Action::Revoke { token, nodes } => {
            let info = client.revoke_token(token, nodes).await?;
            if args.json {
                return print_json(&TokenJson::from(&info));
            }
            print(&plain(&match (names(&info), nodes) {
                (names, _) if names.is_empty() => format!("Revoked token {}.", info.id),
                (names, true) => format!("Revoked token {}, and its nodes: {names}.", info.id),
                (names, false) => format!(
                    "Revoked token {}. Its nodes stay, unless you add --nodes: {names}.",
                    info.id
                ),
            }))
        }
    }
}

async fn create(client: &Client, args: CreateArgs, json: bool) -> Result<()> {
    if let Some(path) = &args.out {
        if path.exists() {
            // A file that is no token is not overwritten.
            let hash = TokenSource::File(path.clone()).read()?.secret.hash();
            let works = |it: &TokenInfo| {
                hash.starts_with(&it.id)
                    && matches!(it.state(), TokenState::Open | TokenState::Full)
            };
            if args.if_missing && client.tokens().await?.iter().any(works) {
                remark(&format!("Kept the token in {}.", path.display()));
                return Ok(());
            }
        }
        files::check_writable(&[path])?;
    }
    let request = CreateTokenRequest {
        uses: args.uses.unwrap_or(0),
        valid_for_seconds: args.valid_for.unwrap_or(0),
        max_valid: args.max_valid.unwrap_or(0),
        tags: collect_tags(args.tags),
        certificate_life_seconds: args.certificate_life.unwrap_or(0),
        replace: args.replace.unwrap_or_default(),
        issuers: args.issuers.iter().map(Seed::to_string).collect(),
    };
    let made = client.create_token(request).await?;
    let info = made.info.unwrap_or_default();
    match &args.out {
        Some(path) => files::write(path, &format!("{}\n", made.token), SECRET)?,
        None if json => {}
        None => print(&made.token)?,
    }
    if json {
        let token = args.out.is_none().then_some(&made.token[..]);
        return print_json(&TokenJson {
            token,
            ..TokenJson::from(&info)
        });
    }

    if let Some(old) = &made.replaced {
        remark(&format!(
            "Revoked {}. The token passes on its name and fixed tags.",
            label(old)
        ));
    }
    let bounds = [
        (info.uses == 1).then(|| "one node".to_owned()),
        (info.uses > 1).then(|| format!("{} nodes", info.uses)),
        (info.max_valid > 0).then(|| format!("up to {} at a time", info.max_valid)),
        (info.expires > 0).then(|| format!("until {}", Timestamp(info.expires))),
    ];
    let (bounds, issuers) = (
        Vec::from_iter(bounds.into_iter().flatten()),
        made.issuers.join(", "),
    );
    remark(&format!(
        "Token {} enrols {}, through {issuers}. On a new host, run:",
        info.id,
        bounds.join(", ")
    ));
    remark("  peerlot init --token TOKEN");
    Ok(())
}

fn list(tokens: &[TokenInfo], json: bool) -> Result<()> {
    if json {
        return print_json(&Vec::from_iter(tokens.iter().map(TokenJson::from)));
    }
    let out_of = |count: u32, most: Option<u32>| {
        most.map_or(count.to_string(), |most| format!("{count}/{most}"))
    };
    let row = |info: &TokenInfo| {
        let token = TokenJson::from(info);
        [
            info.id.clone(),
            token.state.replace('_', " "),
            out_of(token.used, token.uses),
            out_of(token.valid, token.max_valid),
            token
                .expires
                .map_or("never".into(), |it| Timestamp(it).to_string()),
            tag_list(&info.tags),
            names(info),
        ]
    };
    let heading = ["ID", "STATE", "USED", "VALID", "EXPIRES", "TAGS", "NODES"].map(String::from);
    print(&table([heading].into_iter().chain(tokens.iter().map(row))))
}

fn names(info: &TokenInfo) -> String {
    let shown =
        Vec::from_iter(info.nodes.iter().take(NODES_SHOWN).map(|it| &it.name[..])).join(", ");
    match info.nodes.len().saturating_sub(NODES_SHOWN) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
