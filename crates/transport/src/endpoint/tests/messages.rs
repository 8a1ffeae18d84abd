use bytes::Bytes;

use super::*;

/// One packet, less the longest headers.
const MAX_DATAGRAM_BYTES: usize = 1150;

const WAIT_LIMIT: Duration = Duration::from_secs(30);

fn message(length: usize) -> Bytes {
    (0..length).map(|index| (index % 251) as u8).collect()
}

#[tokio::test]
async fn messages_of_every_size_arrive_whole_and_in_order() {
    for offload in [true, false] {
        let options = Options { offload, ..OPTIONS };
        let a = Endpoint::bind("127.0.0.1:0".parse().unwrap(), member(1), options).unwrap();
        let (out, into) = connect(&a, &bind(member(2))).await;
        let lengths = [0, LIMIT, 1, 40_000, 7, 7000, 2, 3, LIMIT, 4];
        let send = async {
            for length in lengths {
                out.send(message(length)).await.unwrap();
            }
        };
        let receive = async {
            for length in lengths {
                assert!(into.receive().await.unwrap() == message(length));
            }
        };
        tokio::join!(send, receive);
        assert!(a.traffic().0 > 2 * LIMIT as u64 && a.traffic().1 < LIMIT as u64);
    }
}

#[tokio::test]
async fn a_datagram_holds_what_fits_a_packet() {
    let (out, into) = connect(&bind(member(1)), &bind(member(2))).await;
    assert!(!out.send_datagram(message(1200)));
    assert!(out.send_datagram(message(MAX_DATAGRAM_BYTES)));
    assert_eq!(into.receive().await, Ok(message(MAX_DATAGRAM_BYTES)));
}

#[tokio::test]
async fn a_stalled_stream_holds_up_no_datagram_and_is_never_delivered_in_part() {
    let (out, into) = connect(&bind(member(1)), &bind(member(2))).await;
    let mut stalled = Box::pin(out.send(message(LIMIT)));
    // Polled once, it writes one window's worth and then waits.
    assert!(timeout(Duration::ZERO, &mut stalled).await.is_err());
    assert!(out.send_datagram(message(5)));
    assert_eq!(into.receive().await, Ok(message(5)));
    drop(stalled);
    out.send(message(6)).await.unwrap();
    assert_eq!(into.receive().await, Ok(message(6)));
}

#[tokio::test]
async fn a_receive_that_is_dropped_midway_loses_nothing() {
    let (out, into) = connect(&bind(member(1)), &bind(member(2))).await;
    let receive = async {
        loop {
            tokio::select! {
                biased;
                received = into.receive() => break received,
                () = tokio::task::yield_now() => {}
            }
        }
    };
    let (sent, received) = tokio::join!(out.send(message(LIMIT)), receive);
    assert!(sent.is_ok() && received == Ok(message(LIMIT)));
}

#[tokio::test]
async fn a_message_over_the_limit_is_refused_by_sender_and_receiver() {
    let options = Options {
        max_message_bytes: 100,
        ..OPTIONS
    };
    let strict = Endpoint::bind("127.0.0.1:0".parse().unwrap(), member(2), options).unwrap();
    let (out, into) = connect(&bind(member(1)), &strict).await;
    let too_large = LinkError::TooLarge { limit: 100 };
    assert_eq!(into.send(message(101)).await, Err(too_large.clone()));
    out.send(message(101)).await.unwrap();
    assert_eq!(into.receive().await, Err(too_large));
    let told = LinkError::Closed(CloseReason::Misbehaved);
    assert_eq!(out.receive().await, Err(told));
}

#[tokio::test]
async fn last_messages_are_read_before_the_reason_for_closing() {
    let (a, b) = (bind(member(1)), bind(member(2)));
    let (out, into) = connect(&a, &b).await;
    out.send(message(20_000)).await.unwrap();
    out.send_datagram(message(9));
    assert!(out.drain(WAIT_LIMIT).await);
    a.close().await;
    until(|| b.shared.quic.open_connections() == 0).await;

    let (first, second) = (into.receive().await.unwrap(), into.receive().await.unwrap());
    assert_eq!(first.len() + second.len(), 20_009);
    let leaving = LinkError::Closed(CloseReason::Leaving);
    assert_eq!(into.receive().await, Err(leaving));
    assert!(a.accept().await.is_none());
}

#[test]
fn a_restarted_node_resets_its_old_links_whoever_dialled() {
    let runtime = || {
        let mut builder = tokio::runtime::Builder::new_current_thread();
        builder.enable_all().build().unwrap()
    };
    let (survivor_runtime, doomed_runtime) = (runtime(), runtime());
    let survivor = survivor_runtime.block_on(async { bind(member(1)) });
    let doomed = doomed_runtime.block_on(async { bind(member(2)) });
    let (survivor_address, address) = (survivor.local_addr(), doomed.local_addr());

    // Each side makes one link and accepts one, and waits until both carry messages.
    let meet = async |endpoint: &Endpoint, other| {
        let dialled = endpoint.dial(other, None).await.unwrap();
        let links = [dialled, endpoint.accept().await.unwrap().unwrap()];
        for link in &links {
            link.send(message(1)).await.unwrap();
        }
        for link in &links {
            link.receive().await.unwrap();
            assert!(link.drain(WAIT_LIMIT).await);
        }
        links
    };
    let both_met = &tokio::sync::Barrier::new(2);
    let links = std::thread::scope(|scope| {
        scope.spawn(move || {
            let links = doomed_runtime.block_on(async {
                let links = meet(&doomed, survivor_address).await;
                both_met.wait().await;
                links
            });
            // With its tasks gone first it says no goodbye, like a killed process.
            drop(doomed_runtime);
            drop(links);
        });
        survivor_runtime.block_on(async {
            let links = meet(&survivor, address).await;
            both_met.wait().await;
            links
        })
    });

    survivor_runtime.block_on(async {
        let _restarted = Endpoint::bind(address, member(2), OPTIONS).unwrap();
        for link in links {
            link.send_datagram(message(1));
            let ended = timeout(WAIT_LIMIT, link.receive()).await;
            assert_eq!(ended, Ok(Err(LinkError::Reset)));
        }
    });
}
