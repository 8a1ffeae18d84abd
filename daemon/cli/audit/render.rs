//! An audit for people: what to do first, then the evidence.

use peerlot_client::proto::{AuditAge, AuditFindings, AuditMember, AuditShare, AuditSuspect};
use peerlot_identity::Timestamp;

use crate::json::Audit;
use crate::output::{short_id, span, table};

pub fn text(audit: &Audit) -> String {
    let findings = &audit.findings;
    let mut sections = vec![nodes(audit)];
    if findings.sampled == 0 {
        sections.push("No gossip has been received yet.".to_owned());
    } else {
        sections.extend([
            suspects(audit),
            ids(findings),
            ages(findings),
            accuracy(findings),
        ]);
    }
    sections.join("\n\n")
}

fn headed<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    table([heading.map(String::from)].into_iter().chain(rows))
}

fn nodes(audit: &Audit) -> String {
    let rows = audit.nodes.iter().map(|node| {
        [
            label(&node.node),
            if node.alarm { "RAISED" } else { "off" }.to_owned(),
            format!("{:.2} bits", node.divergence_bits),
            node.population.to_string(),
            Timestamp(node.taken_at).to_string(),
        ]
    });
    headed(["NODE", "ALARM", "DIVERGENCE", "POPULATION", "TAKEN"], rows)
}

fn suspects(audit: &Audit) -> String {
    let suspects = &audit.findings.suspects;
    if !suspects.is_empty() {
        let rows = suspects.iter().map(|suspect| {
            let AuditMember { id, name } = suspect.member.clone().unwrap_or_default();
            [id, name, reason(suspect)]
        });
        let table = headed(["ID", "NAME", "WHY"], rows);
        format!("Keys to look into, for what they sent themselves:\n{table}")
    } else if audit.nodes.iter().any(|node| node.alarm) {
        "No sender stands out beyond doubt yet. Try again later, or pool several nodes' audits."
            .to_owned()
    } else {
        "No alarm is up, so there is no key to look into.".to_owned()
    }
}

fn reason(suspect: &AuditSuspect) -> String {
    let (share, usual) = (bounded(suspect.share), percent(suspect.usual_share));
    match suspect.reason.as_str() {
        "skewed_replies" => format!("{share} of its replies is loud ids; usually {usual}"),
        "own_record" => format!("{share} of all gossip is it announcing itself; fair is {usual}"),
        other => format!("{other}: {share}; usually {usual}"),
    }
}

fn ids(findings: &AuditFindings) -> String {
    let rows = findings.ids.iter().map(|id| {
        let relays = id
            .relays
            .iter()
            .map(|relay| format!("{} {}", label(&relay.member), bounded(relay.share)));
        let member = id.member.clone().unwrap_or_default();
        [
            short_id(&member.id).to_owned(),
            member.name,
            bounded(id.share),
            if id.over_represented { "yes" } else { "" }.to_owned(),
            relays.collect::<Vec<_>>().join(", "),
        ]
    });
    format!(
        "Ids heard most; a fair share is {}. Anyone can replay a record, so this accuses no one:\n{}",
        percent(findings.fair_share),
        headed(["ID", "NAME", "SHARE", "LOUD", "RELAYED MOST BY"], rows)
    )
}

fn ages(findings: &AuditFindings) -> String {
    let row = |age: &AuditAge| {
        let low = span(age.low_seconds.into());
        let bounds = match age.high_seconds {
            Some(high) => format!("{low} to {}", span(high.into())),
            None => format!("{low} or more"),
        };
        [
            format!("{:.0}%", age.quantile * 100.0),
            span(age.seconds.into()),
            bounds,
        ]
    };
    let table = headed(["QUANTILE", "AGE", "BOUNDS"], findings.ages.iter().map(row));
    format!("Age of the records on arrival:\n{table}")
}

fn accuracy(findings: &AuditFindings) -> String {
    let AuditFindings { sampled, heard, .. } = findings;
    if findings.epsilon == 0.0 {
        return format!("From all of the last {heard} records, so shares and ages are exact.");
    }
    format!(
        "From {sampled} of the last {heard} records. Bounds hold with 95% confidence; ranks are within {}.",
        percent(findings.epsilon)
    )
}

/// The name, or the start of the id where the name is not known.
fn label(member: &Option<AuditMember>) -> String {
    match member {
        Some(member) if member.name.is_empty() => short_id(&member.id).to_owned(),
        Some(member) => member.name.clone(),
        None => String::new(),
    }
}

fn bounded(share: Option<AuditShare>) -> String {
    let AuditShare {
        estimate,
        low,
        high,
    } = share.unwrap_or_default();
    if low == high {
        return percent(estimate);
    }
    format!("{} ({}-{})", percent(estimate), number(low), number(high))
}

fn percent(share: f64) -> String {
    format!("{}%", number(share))
}

/// A share in percent, to about two figures.
fn number(share: f64) -> String {
    let decimals = match share {
        0.1.. | ..0.00005 => 0,
        0.01.. => 1,
        _ => 2,
    };
    format!("{:.decimals$}", share * 100.0)
}
