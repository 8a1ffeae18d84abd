//! The flags that choose peers, which `peers`, `members` and `watch` share.

use clap::builder::NonEmptyStringValueParser;
use peerlot_client::{Draw, Selection};

use super::{collect_tags, parse_tag};

#[derive(clap::Args)]
pub struct Select {
    /// Only peers that offer this service, with their endpoints for it
    // To the API an empty name means any peer, which a script's unset variable must not.
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    service: Option<String>,

    /// Only peers with this tag; repeat to require several
    #[arg(long = "tag", value_name = "KEY=VALUE", value_parser = parse_tag)]
    tags: Vec<(String, String)>,

    /// Fail if the node is failing or has yet to reach its cluster, as peers could then be missing
    #[arg(long)]
    require_healthy: bool,
}

impl Select {
    pub fn selection(&self) -> Selection {
        let selection = Selection::new()
            .tags(collect_tags(self.tags.clone()))
            .service(self.service.clone().unwrap_or_default());
        match self.require_healthy {
            true => selection.require_healthy(),
            false => selection,
        }
    }

    pub fn draw(&self, count: u32) -> Draw {
        let mut draw = Draw::new(count).service(self.service.clone().unwrap_or_default());
        for (key, value) in collect_tags(self.tags.clone()) {
            draw = draw.tag(key, value);
        }
        match self.require_healthy {
            true => draw.require_healthy(),
            false => draw,
        }
    }

    /// What to say of an empty answer.
    pub fn no_match(&self) -> String {
        match &self.service {
            Some(name) => format!(
                "no live peer matches and offers {name:?}, and the node itself never counts; \
                 `peerlot members --all` shows who offers what"
            ),
            None => "no live peer matches; `peerlot status` says whether the node has any".into(),
        }
    }
}
