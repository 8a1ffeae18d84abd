//! `peerlot-lab feed`: one real daemon's memory after hearing very many distinct members.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use bytes::Bytes;
use peerlot_gossip::Message;
use peerlot_transport::Link;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::task::spawn_local;

use super::member::Puppet;
use super::testnet::Testnet;
use crate::program::Binary;

/// Records from one feeder, which is within one peer's allowance of signature checks.
const RECORDS_PER_FEEDER: u64 = 2000;

#[derive(clap::Args)]
pub struct Args {
    /// Distinct valid records to feed it
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..=10_000_000))]
    records: u64,
    #[command(flatten)]
    binary: Binary,
}

struct Source {
    rng: StdRng,
    /// A socket of ours that never answers, for the records to name.
    sink: SocketAddr,
    made: u64,
}

pub fn run(args: &Args, seed: u64) -> Result<()> {
    super::block_on(async {
        let testnet = Rc::new(Testnet::start(&args.binary.path()?, 2, &[]).await?);
        let sink = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        let source = Rc::new(RefCell::new(Source {
            rng: StdRng::seed_from_u64(seed),
            sink: sink.local_addr()?,
            made: 0,
        }));
        let (idle, _) = testnet.resident_mib()?;
        let progress = crate::progress::bar(args.records, "records");
        let made = || source.borrow().made;
        while made() < args.records {
            let feeder = testnet.issuer.puppet(
                "feeder".into(),
                Ipv4Addr::LOCALHOST.into(),
                &mut source.borrow_mut().rng,
            )?;
            let address = feeder.endpoint.local_addr().to_string();
            let listening = spawn_local(listen(Rc::new(feeder), testnet.clone(), source.clone()));
            let quota = args.records.min(made() + RECORDS_PER_FEEDER);
            while made() < quota {
                // A daemon counts only what it asked for, so have it ask.
                testnet.clients[0].join(address.clone()).await?;
                progress.set_position(made());
            }
            listening.abort();
        }
        progress.finish_and_clear();
        let status = testnet.clients[0].status().await?;
        let (now, peak) = testnet.resident_mib()?;
        println!("records fed           {}", made());
        println!(
            "ids counted           {}",
            status.counters.get("ids_heard").unwrap_or(&0)
        );
        println!("population estimate   {}", status.population);
        println!(
            "resident memory       {idle:.1} MiB before, {now:.1} MiB after, {peak:.1} MiB at most"
        );
        Ok(())
    })
}

async fn listen(feeder: Rc<Puppet>, testnet: Rc<Testnet>, source: Rc<RefCell<Source>>) {
    while let Some(incoming) = feeder.endpoint.accept().await {
        if let Ok(link) = incoming {
            spawn_local(serve(link, feeder.hello(), testnet.clone(), source.clone()));
        }
    }
}

/// Answers each request with records that the daemon has never seen.
async fn serve(
    link: Link,
    hello: Bytes,
    testnet: Rc<Testnet>,
    source: Rc<RefCell<Source>>,
) -> Result<()> {
    let mut reader = testnet.issuer.reader();
    link.send(hello).await?;
    loop {
        let message = reader.read(&link, link.receive().await?);
        let Some(
            Message::Pull { count } | Message::List { count, .. } | Message::CatchUp { count, .. },
        ) = message
        else {
            continue;
        };
        // The testnet's other daemon asks too, and is not the one measured.
        let count = if link.remote() == testnet.entry {
            count
        } else {
            0
        };
        let records = (0..count).map(|_| {
            let source = &mut *source.borrow_mut();
            source.made += 1;
            let (_, record) = testnet.issuer.identity(
                format!("member-{}", source.made),
                source.sink,
                &mut source.rng,
            )?;
            Ok(Arc::new(record))
        });
        let records = records.collect::<Result<_>>()?;
        link.send(
            Message::Sample {
                records,
                revocations: Vec::new(),
                more: false,
                partial: false,
            }
            .encode(),
        )
        .await?;
    }
}
