//! The protobuf encoding of messages, as `proto/peerlot/wire/v1/gossip.proto` describes it.

use std::sync::Arc;

use bytes::Bytes;
use peerlot_identity::{Record, Revocation};
use prost::Message as _;

use crate::Message;

#[derive(prost::Message)]
pub(crate) struct Frame {
    #[prost(oneof = "Kind", tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10")]
    pub kind: Option<Kind>,
}

#[derive(prost::Oneof)]
pub(crate) enum Kind {
    #[prost(message, tag = "1")]
    Hello(Hello),
    #[prost(message, tag = "2")]
    Ping(Ping),
    #[prost(message, tag = "3")]
    Pong(Pong),
    #[prost(message, tag = "4")]
    Pull(Pull),
    #[prost(message, tag = "5")]
    CatchUp(CatchUp),
    #[prost(message, tag = "6")]
    Sample(Sample),
    #[prost(message, tag = "7")]
    News(News),
    #[prost(message, tag = "8")]
    Opinion(Opinion),
    #[prost(message, tag = "9")]
    Ids(Ids),
    #[prost(message, tag = "10")]
    Fetch(Fetch),
}

#[derive(prost::Message)]
pub(crate) struct Hello {
    #[prost(bytes = "bytes", tag = "1")]
    pub record: Bytes,
    #[prost(fixed64, tag = "2")]
    pub instance: u64,
}

#[derive(prost::Message)]
pub(crate) struct Ping {
    #[prost(bool, tag = "1")]
    pub checkup: bool,
    #[prost(bool, tag = "2")]
    pub dial_back: bool,
}

#[derive(prost::Message)]
pub(crate) struct Opinion {
    #[prost(uint64, tag = "1")]
    pub unix: u64,
    #[prost(bool, optional, tag = "2")]
    pub reached: Option<bool>,
}

#[derive(prost::Message)]
pub(crate) struct Pong {
    #[prost(fixed64, tag = "1")]
    pub members: u64,
    #[prost(fixed64, tag = "2")]
    pub revocations: u64,
}

#[derive(prost::Message)]
pub(crate) struct Pull {
    #[prost(uint32, tag = "1")]
    pub count: u32,
    #[prost(uint32, tag = "2")]
    pub ids: u32,
}

#[derive(prost::Message)]
pub(crate) struct Ids {
    #[prost(fixed64, repeated, tag = "1")]
    pub live: Vec<u64>,
    #[prost(fixed64, repeated, tag = "2")]
    pub absent: Vec<u64>,
}

#[derive(prost::Message)]
pub(crate) struct Fetch {
    #[prost(fixed64, repeated, tag = "1")]
    pub ids: Vec<u64>,
}

#[derive(prost::Message)]
pub(crate) struct CatchUp {
    #[prost(fixed64, repeated, tag = "1")]
    pub known: Vec<u64>,
    #[prost(uint32, tag = "2")]
    pub count: u32,
}

#[derive(prost::Message)]
pub(crate) struct Sample {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub records: Vec<Bytes>,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub revocations: Vec<Bytes>,
    #[prost(bool, tag = "3")]
    pub more: bool,
    #[prost(bool, tag = "4")]
    pub partial: bool,
}

#[derive(prost::Message)]
pub(crate) struct News {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub records: Vec<Bytes>,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub revocations: Vec<Bytes>,
    #[prost(message, repeated, tag = "3")]
    pub reports: Vec<Report>,
}

#[derive(prost::Message)]
pub(crate) struct Report {
    #[prost(bytes = "bytes", tag = "1")]
    pub subject: Bytes,
    #[prost(uint64, tag = "2")]
    pub sequence: u64,
    #[prost(bool, tag = "3")]
    pub witnessed: bool,
}

impl Message {
    /// The bytes to send.
    pub fn encode(&self) -> Bytes {
        let kind = match self {
            Self::Hello { record, instance } => Kind::Hello(Hello {
                record: record.bytes().clone(),
                instance: *instance,
            }),
            Self::Ping => Kind::Ping(Ping::default()),
            &Self::Checkup { dial_back } => Kind::Ping(Ping {
                checkup: true,
                dial_back,
            }),
            &Self::Opinion { unix, reached } => Kind::Opinion(Opinion { unix, reached }),
            &Self::Pong {
                members,
                revocations,
            } => Kind::Pong(Pong {
                members,
                revocations,
            }),
            &Self::Pull { count } => Kind::Pull(Pull { count, ids: 0 }),
            &Self::List { ids, count } => Kind::Pull(Pull { count, ids }),
            Self::Ids { live, absent } => Kind::Ids(Ids {
                live: live.clone(),
                absent: absent.clone(),
            }),
            Self::Fetch { ids } => Kind::Fetch(Fetch { ids: ids.clone() }),
            Self::CatchUp { known, count } => Kind::CatchUp(CatchUp {
                known: known.clone(),
                count: *count,
            }),
            Self::Sample {
                records,
                revocations,
                more,
                partial,
            } => Kind::Sample(Sample {
                records: record_bytes(records),
                revocations: revocation_bytes(revocations),
                more: *more,
                partial: *partial,
            }),
            Self::News {
                records,
                revocations,
                reports,
            } => Kind::News(News {
                records: record_bytes(records),
                revocations: revocation_bytes(revocations),
                reports: reports
                    .iter()
                    .map(|report| Report {
                        subject: Bytes::copy_from_slice(report.subject.as_bytes()),
                        sequence: report.sequence,
                        witnessed: report.witnessed,
                    })
                    .collect(),
            }),
        };
        Frame { kind: Some(kind) }.encode_to_vec().into()
    }
}

fn record_bytes(records: &[Arc<Record>]) -> Vec<Bytes> {
    records
        .iter()
        .map(|record| record.bytes().clone())
        .collect()
}

fn revocation_bytes(revocations: &[Revocation]) -> Vec<Bytes> {
    revocations
        .iter()
        .map(|revocation| revocation.bytes().clone())
        .collect()
}
