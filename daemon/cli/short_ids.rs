//! The first 8 or more digits of an id, as tables show them, in place of all 64.
//!
//! The API takes only whole ids, since a member can make a key whose first digits match another's.

use anyhow::{Result, bail};
use peerlot_client::{Client, Error, Peer, Selection};

pub fn is_short(id: &str) -> bool {
    (8..64).contains(&id.len()) && id.chars().all(|c| c.is_ascii_hexdigit())
}

/// Whom a short id can mean. That includes the suspected and the dead, who may be back by the draw.
pub async fn known(client: &Client) -> Result<Vec<Peer>> {
    match client.all_members(Selection::new()).await {
        Err(Error::Unsupported(_)) => Ok(client.members().await?),
        members => Ok(members?.into_iter().filter_map(|it| it.peer).collect()),
    }
}

fn matching<'a>(short: &str, held: &'a [Peer]) -> Vec<&'a str> {
    let (short, ids) = (short.to_lowercase(), held.iter().map(|peer| &peer.id[..]));
    ids.filter(|id| id.starts_with(&short)).collect()
}

/// Every peer that any of `ids` could mean, as an exclusion wants.
pub fn expand_all(ids: &[String], held: &[Peer]) -> Vec<String> {
    let expanded = ids.iter().flat_map(|id| match is_short(id) {
        true => matching(id, held),
        false => vec![&id[..]],
    });
    expanded.map(String::from).collect()
}

pub fn expand_one(id: &str, held: &[Peer]) -> Result<String> {
    if !is_short(id) {
        return Ok(id.to_owned());
    }
    match matching(id, held)[..] {
        [only] => Ok(only.to_owned()),
        [] => bail!("no peer's id starts with {id}; `peerlot members --all` shows them"),
        ref several => bail!(
            "several ids start with {id}; give one of:\n  {}",
            several.join("\n  ")
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_imitated_short_id_excludes_both_peers_and_weighs_neither() {
        let ids = ["a", "b"].map(|end| format!("abcdef01{}", end.repeat(56)));
        let held = ids.clone().map(|id| Peer {
            id,
            ..Peer::default()
        });
        assert_eq!(
            expand_all(&["ABCDEF01".into(), "00000000".into()], &held),
            ids
        );
        assert!(expand_one("abcdef01", &held).is_err());
        assert_eq!(expand_one("abcdef01b", &held).unwrap(), ids[1]);
    }
}
