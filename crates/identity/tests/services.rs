//! Services in records: their names, their room, and a certificate's limit on them.

use std::net::{Ipv6Addr, SocketAddr};

use peerlot_identity::limits::{self, MAX_RECORD_LIFETIME, MAX_SERVICES};
use peerlot_identity::{
    AuthorityKey, Claims, Enrolment, InvalidField, NodeKey, Record, SERVICES_TAG, Services, Tags,
    Verifier,
};

/// The services that a reader finds in a record signed with these.
fn received(fixed: Tags, claims: &Claims, services: &Services) -> Result<Services, InvalidField> {
    let authority = AuthorityKey::from_seed([1; 32]);
    let key = NodeKey::from_seed([2; 32]);
    let certificate = authority.issue(&Enrolment {
        node: key.id(),
        name: "n".repeat(64),
        not_before: u64::MAX - 1,
        not_after: u64::MAX,
        tags: fixed,
    })?;
    let sent = Record::sign_with_services(&key, &certificate, claims, services)?;
    let mut verifier = Verifier::new(vec![authority.authority(u64::MAX)]);
    let record = verifier.record(sent.bytes()).unwrap();
    assert_eq!(*record, sent);
    Ok(record.services().clone())
}

#[test]
fn a_name_is_one_dns_label_in_any_case() {
    assert_eq!(limits::parse_service_name("Web-2").unwrap(), "web-2");
    assert!(limits::parse_service_name(&"a".repeat(63)).is_ok());
    assert!(limits::check_service_name("Web").is_err());
    for name in ["", "-a", "a-", "a.b", "a_b", "a b", "é", &"a".repeat(64)] {
        assert!(limits::parse_service_name(name).is_err(), "{name:?}");
    }
}

#[test]
fn readers_drop_the_services_that_the_certificate_rules_out() {
    let limit = |list: &str| Tags::from([(SERVICES_TAG.into(), list.into())]);
    let services = Services::from(["db", "web", "webs"].map(|name| (name.into(), 80)));
    let names = |fixed, tags| {
        let claims = Claims {
            tags,
            ..Claims::default()
        };
        Vec::from_iter(received(fixed, &claims, &services).unwrap().into_keys())
    };
    assert_eq!(names(limit("Web, db"), limit("webs")), ["db", "web"]);
    assert!(names(limit(""), Tags::new()).is_empty());
    assert_eq!(names(Tags::new(), limit("")).len(), 3);
}

#[test]
fn services_that_fit_beside_the_tags_fit_with_any_certificate_and_addresses() {
    let tags = |count: usize, bytes: usize| {
        Tags::from_iter((0..count).map(|n| (format!("{n:02}"), "v".repeat(bytes - 2))))
    };
    let mut claims = Claims {
        addresses: vec![SocketAddr::from((Ipv6Addr::LOCALHOST, 7470)); 8],
        tags: tags(32, 16),
        sequence: u64::MAX,
        issued: u64::MAX - MAX_RECORD_LIFETIME,
        expires: u64::MAX,
        left: true,
    };
    let services = Services::from_iter((0..MAX_SERVICES).map(|n| (format!("{n:08}"), u16::MAX)));
    let read = received(tags(16, 16), &claims, &services);
    assert_eq!(read.as_ref(), Ok(&services));

    claims.tags.get_mut("00").unwrap().push('v');
    let error = received(Tags::new(), &claims, &services).unwrap_err();
    assert_eq!(
        error.to_string(),
        "there are 1025 bytes of tags and services, and the limit is 1024"
    );
}
