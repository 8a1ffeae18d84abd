//! The signed bodies, as `proto/peerlot/wire/v1/identity.proto` describes them.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use prost::Message;

use crate::{Services, Tags, VerifyError, limits};

#[derive(Message)]
pub(crate) struct AuthorityBody {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(bytes = "vec", tag = "2")]
    pub key: Vec<u8>,
    #[prost(uint64, tag = "3")]
    pub not_after: u64,
}

#[derive(Message)]
pub(crate) struct CertificateBody {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(bytes = "vec", tag = "2")]
    pub authority: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    pub node: Vec<u8>,
    #[prost(string, tag = "4")]
    pub name: String,
    #[prost(uint64, tag = "5")]
    pub not_before: u64,
    #[prost(uint64, tag = "6")]
    pub not_after: u64,
    #[prost(message, repeated, tag = "7")]
    pub tags: Vec<Tag>,
}

#[derive(Message)]
pub(crate) struct RecordBody {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(bytes = "vec", tag = "2")]
    pub certificate: Vec<u8>,
    #[prost(bytes = "vec", repeated, tag = "3")]
    pub addresses: Vec<Vec<u8>>,
    #[prost(message, repeated, tag = "4")]
    pub tags: Vec<Tag>,
    #[prost(uint64, tag = "5")]
    pub sequence: u64,
    #[prost(uint64, tag = "6")]
    pub issued: u64,
    #[prost(uint64, tag = "7")]
    pub lifetime: u64,
    #[prost(bool, tag = "8")]
    pub left: bool,
}

/// The last field of a record's body, which is encoded after the others and read apart from them.
#[derive(Message)]
pub(crate) struct ServiceList {
    #[prost(message, repeated, tag = "9")]
    pub services: Vec<Service>,
}

#[derive(Message)]
pub(crate) struct Service {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(uint32, tag = "2")]
    pub port: u32,
}

#[derive(Message)]
pub(crate) struct RevocationBody {
    #[prost(uint32, tag = "1")]
    pub version: u32,
    #[prost(bytes = "vec", tag = "2")]
    pub authority: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    pub node: Vec<u8>,
    #[prost(uint64, tag = "4")]
    pub issued: u64,
}

#[derive(Message)]
pub(crate) struct Tag {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

pub(crate) fn fixed<const N: usize>(bytes: &[u8]) -> Result<[u8; N], VerifyError> {
    let wrong_length = |_| VerifyError::Malformed("a key or id has the wrong length");
    bytes.try_into().map_err(wrong_length)
}

pub(crate) fn encode_tags(tags: &Tags) -> Vec<Tag> {
    let tags = tags.clone().into_iter();
    tags.map(|(key, value)| Tag { key, value }).collect()
}

pub(crate) fn decode_tags(tags: Vec<Tag>) -> Result<Tags, VerifyError> {
    // A repeated key could read differently in another implementation.
    if !tags.is_sorted_by(|a, b| a.key < b.key) {
        return Err(VerifyError::Malformed("tags are repeated or out of order"));
    }
    Ok(tags.into_iter().map(|tag| (tag.key, tag.value)).collect())
}

pub(crate) fn encode_services(services: &Services) -> ServiceList {
    let service = |(name, &port): (&String, &u16)| Service {
        name: name.clone(),
        port: port.into(),
    };
    let services = services.iter().map(service).collect();
    ServiceList { services }
}

pub(crate) fn decode_services(ServiceList { services }: ServiceList) -> Option<Services> {
    if !services.is_sorted_by(|a, b| a.name < b.name) {
        return None;
    }
    let entry = |service: Service| Some((service.name, service.port.try_into().ok()?));
    let services = services.into_iter().map(entry).collect::<Option<_>>()?;
    let checked = limits::check_services(&services, &Tags::new());
    checked.is_ok().then_some(services)
}

pub(crate) fn encode_address(address: &SocketAddr) -> Vec<u8> {
    let port = address.port().to_be_bytes();
    match address.ip() {
        IpAddr::V4(ip) => [&ip.octets()[..], &port].concat(),
        IpAddr::V6(ip) => [&ip.octets()[..], &port].concat(),
    }
}

pub(crate) fn decode_address(bytes: &[u8]) -> Result<SocketAddr, VerifyError> {
    const WRONG_LENGTH: VerifyError = VerifyError::Malformed("an address has the wrong length");
    let (ip, port) = bytes.split_last_chunk().ok_or(WRONG_LENGTH)?;
    let ip = match (<[u8; 4]>::try_from(ip), <[u8; 16]>::try_from(ip)) {
        (Ok(v4), _) => IpAddr::from(v4),
        // In this form 127.0.0.1 would slip past checks of an address's scope.
        (_, Ok(v6)) if Ipv6Addr::from(v6).to_ipv4_mapped().is_some() => {
            return Err(VerifyError::Malformed("an IPv4 address is spelled as IPv6"));
        }
        (_, Ok(v6)) => IpAddr::from(v6),
        _ => return Err(WRONG_LENGTH),
    };
    Ok(SocketAddr::new(ip, u16::from_be_bytes(*port)))
}
