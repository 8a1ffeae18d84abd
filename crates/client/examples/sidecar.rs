//! A long-running application beside a daemon: it draws three peers every two seconds, and carries
//! on when the daemon restarts. The compose testnet runs it as `app`.
//!
//! ```sh
//! cargo run -p peerlot-client --example sidecar -- [SOCKET]
//! ```

use std::env;
use std::time::Duration;

use peerlot_client::{Client, DEFAULT_SOCKET};
use tokio::time::sleep;

const PAUSE: Duration = Duration::from_secs(2);

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let socket = env::args().nth(1).unwrap_or_else(|| DEFAULT_SOCKET.into());
    // Only the first connection needs this loop. After it, the client reconnects by itself.
    let client = loop {
        match Client::connect(&socket).await {
            Ok(client) => break client,
            Err(error) => eprintln!("waiting: {error}"),
        }
        sleep(PAUSE).await;
    };
    loop {
        match client.peers(3).await {
            Ok(peers) => {
                let names = Vec::from_iter(peers.iter().map(|peer| &peer.name));
                println!("drew {names:?}");
            }
            Err(error) => eprintln!("no draw: {error}"),
        }
        sleep(PAUSE).await;
    }
}
