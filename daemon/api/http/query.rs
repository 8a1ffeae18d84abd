//! From a URL's query to a gRPC request. The parameters are named after the command line's flags.
//!
//! This checks only the spelling. Ranges and limits are checked by the call, as for gRPC.

use std::collections::BTreeMap;
use std::str::FromStr;

use peerlot_proto::v1::{DrawMethod, DrawStep, GetPeersRequest, ListPeersRequest};
use percent_encoding::percent_decode_str;

use super::reply::Failure;
use crate::quoting::quote;

type Result<T> = std::result::Result<T, Failure>;

const METHODS: [(&str, DrawMethod); 6] = [
    ("random-pivotal", DrawMethod::RandomPivotal),
    ("ordered-pivotal", DrawMethod::OrderedPivotal),
    ("fuller", DrawMethod::Fuller),
    ("multivotal", DrawMethod::Multivotal),
    ("generalised-fuller", DrawMethod::GeneralisedFuller),
    ("generalized-fuller", DrawMethod::GeneralisedFuller),
];

const STEPS: [(&str, DrawStep); 3] = [
    ("brewer", DrawStep::Brewer),
    ("complementary-brewer", DrawStep::ComplementaryBrewer),
    ("random-direction", DrawStep::RandomDirection),
];

/// A name alone, as in `?all`, means true.
const SWITCHES: [(&str, bool); 5] = [
    ("true", true),
    ("false", false),
    ("1", true),
    ("0", false),
    ("", true),
];

pub fn draw(query: &str) -> Result<GetPeersRequest> {
    read(query, |query| {
        Ok(GetPeersRequest {
            count: query.number("count", "a whole number")?,
            service: query.name("service")?,
            tags: query.tags()?,
            exclude_ids: query.all("exclude"),
            certified_only: query.choice("certified", &SWITCHES)?.unwrap_or(false),
            weight_tag: query.name("weight")?,
            weights: query.pairs("peer_weight", "ID=WEIGHT")?,
            weight_cap: query.number("cap", "a number, or inf")?,
            default_weight: query.number("default_weight", "a number")?.unwrap_or(0.0),
            spread_tag: query.name("spread")?,
            method: query.choice("method", &METHODS)?.unwrap_or_default().into(),
            step: query.choice("step", &STEPS)?.unwrap_or_default().into(),
            r: query.number("r", "a whole number")?,
            require_healthy: query.require_healthy()?,
        })
    })
}

pub fn members(query: &str) -> Result<ListPeersRequest> {
    read(query, |query| {
        Ok(ListPeersRequest {
            all: query.choice("all", &SWITCHES)?.unwrap_or(false),
            ..listing(query)?
        })
    })
}

/// Lists all members, since the node itself is among the targets.
pub fn targets(query: &str) -> Result<ListPeersRequest> {
    let request = read(query, listing)?;
    if request.service.is_empty() {
        let message = "name the service to scrape, as in ?service=node-exporter";
        return Err(Failure::bad_request(message.to_owned()));
    }
    Ok(ListPeersRequest {
        all: true,
        ..request
    })
}

pub fn none(query: &str) -> Result<()> {
    read(query, |_| Ok(()))
}

fn listing(query: &mut Query) -> Result<ListPeersRequest> {
    Ok(ListPeersRequest {
        service: query.name("service")?,
        tags: query.tags()?,
        require_healthy: query.require_healthy()?,
        all: false,
    })
}

/// Refuses any parameter that `take` leaves, since a misspelt filter would silently match all.
fn read<T>(text: &str, take: fn(&mut Query) -> Result<T>) -> Result<T> {
    let mut query = Query::parse(text)?;
    let request = take(&mut query)?;
    let Some((name, _)) = query.parameters.first() else {
        return Ok(request);
    };
    let expected = match query.known.join(", ") {
        known if known.is_empty() => "this takes none".to_owned(),
        known => format!("expected one of {known}"),
    };
    let message = format!("unknown parameter {}; {expected}", quote(name));
    Err(Failure::bad_request(message))
}

struct Query {
    /// Those not yet taken.
    parameters: Vec<(String, String)>,
    /// The names asked for so far.
    known: Vec<&'static str>,
}

impl Query {
    fn parse(text: &str) -> Result<Self> {
        let mut parameters = Vec::new();
        for parameter in text.split('&').filter(|it| !it.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            // The flags have hyphens.
            parameters.push((decode(name)?.replace('-', "_"), decode(value)?));
        }
        let known = Vec::new();
        Ok(Self { parameters, known })
    }

    fn all(&mut self, name: &'static str) -> Vec<String> {
        self.known.push(name);
        let taken = self.parameters.extract_if(.., |(given, _)| given == name);
        taken.map(|(_, value)| value).collect()
    }

    fn one(&mut self, name: &'static str) -> Result<Option<String>> {
        let mut values = self.all(name);
        if values.len() > 1 {
            let message = format!("{name} is given more than once");
            return Err(Failure::bad_request(message));
        }
        Ok(values.pop())
    }

    /// Empty if it is not given. One that is given empty is a script's unset variable.
    fn name(&mut self, name: &'static str) -> Result<String> {
        match self.one(name)? {
            Some(value) if value.is_empty() || value.contains('=') => {
                Err(bad_value(name, &value, "a name"))
            }
            value => Ok(value.unwrap_or_default()),
        }
    }

    fn number<T: FromStr>(&mut self, name: &'static str, expected: &str) -> Result<Option<T>> {
        let parse = |value: String| value.parse().map_err(|_| bad_value(name, &value, expected));
        self.one(name)?.map(parse).transpose()
    }

    fn choice<T: Copy>(&mut self, name: &'static str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(value) = self.one(name)? else {
            return Ok(None);
        };
        if let Some(&(_, choice)) = choices.iter().find(|(word, _)| *word == value) {
            return Ok(Some(choice));
        }
        let words = choices.iter().map(|(word, _)| *word);
        let words = Vec::from_iter(words.filter(|word| !word.is_empty())).join(", ");
        Err(bad_value(name, &value, &format!("one of {words}")))
    }

    fn pairs<T: FromStr + PartialEq>(
        &mut self,
        name: &'static str,
        expected: &str,
    ) -> Result<BTreeMap<String, T>> {
        let mut pairs = BTreeMap::new();
        for pair in self.all(name) {
            let parts = pair.split_once('=');
            let parts = parts.and_then(|(key, value)| Some((key, value.parse().ok()?)));
            let (key, value) = parts.ok_or_else(|| bad_value(name, &pair, expected))?;
            if pairs.get(key).is_some_and(|earlier| *earlier != value) {
                let message = format!("{name} gives {} two different values", quote(key));
                return Err(Failure::bad_request(message));
            }
            pairs.insert(key.to_owned(), value);
        }
        Ok(pairs)
    }

    fn tags(&mut self) -> Result<BTreeMap<String, String>> {
        self.pairs("tag", "KEY=VALUE, such as zone=a")
    }

    /// On unless switched off, so that a failing node does not empty a load balancer.
    fn require_healthy(&mut self) -> Result<bool> {
        Ok(self.choice("require_healthy", &SWITCHES)?.unwrap_or(true))
    }
}

/// As HTML forms encode, which is what most HTTP libraries send.
fn decode(text: &str) -> Result<String> {
    match percent_decode_str(&text.replace('+', " ")).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned()),
        Err(_) => Err(Failure::bad_request(format!(
            "{} does not encode UTF-8",
            quote(text)
        ))),
    }
}

fn bad_value(name: &str, value: &str, expected: &str) -> Failure {
    Failure::bad_request(format!("{name} is {}; expected {expected}", quote(value)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::testing::tags;

    #[test]
    fn every_option_of_a_draw_reaches_the_request() {
        let query = "count=3&service=web&tag=zone=a&tag=note%3Dx+y%2B%26=&exclude=e1&exclude=e2&\
                     certified&weight=cores&peer-weight=p1=0.5&cap=inf&default_weight=2&\
                     spread=rack&method=multivotal&step=random-direction&r=5&require_healthy=0&";
        let expected = GetPeersRequest {
            count: Some(3),
            service: "web".into(),
            tags: tags(&[("zone", "a"), ("note", "x y+&=")]),
            exclude_ids: vec!["e1".into(), "e2".into()],
            certified_only: true,
            weight_tag: "cores".into(),
            weights: [("p1".into(), 0.5)].into(),
            weight_cap: Some(f64::INFINITY),
            default_weight: 2.0,
            spread_tag: "rack".into(),
            method: DrawMethod::Multivotal.into(),
            step: DrawStep::RandomDirection.into(),
            r: Some(5),
            require_healthy: false,
        };
        assert_eq!(draw(query).unwrap(), expected);
        let plain = GetPeersRequest {
            require_healthy: true,
            ..Default::default()
        };
        assert_eq!(draw("").unwrap(), plain);
    }

    #[test]
    fn a_mistake_is_refused_with_its_cause() {
        for (query, cause) in [
            ("servce=web", "\"servce\"; expected one of count, service,"),
            ("count=-1", "count is \"-1\"; expected a whole number"),
            ("count=1&count=1", "count is given more than once"),
            ("service=", "service is \"\"; expected a name"),
            ("spread=zone=a", "spread is \"zone=a\""),
            ("tag=zone", "tag is \"zone\"; expected KEY=VALUE"),
            ("tag=a=1&tag=a=2", "tag gives \"a\" two different values"),
            ("tag=a=%ff", "\"a=%ff\" does not encode UTF-8"),
            ("peer_weight=a=b", "expected ID=WEIGHT"),
            ("certified=yes", "expected one of true, false, 1, 0"),
            ("method=best", "expected one of random-pivotal,"),
        ] {
            let error = draw(query).unwrap_err().error;
            assert!(error.contains(cause), "{query}: {error}");
        }
        assert!(none("x").unwrap_err().error.contains("takes none"));
        assert!(members("count=1").is_err());
        assert!(targets("").is_err() && targets("service=web&all").is_err());
    }
}
