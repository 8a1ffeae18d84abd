//! An authority, a folder and a block of addresses.

use std::cell::Cell;
use std::fs::File;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use tempfile::TempDir;

use super::{Node, converged, peerlot, run};

/// Below the range that the kernel hands out, so no unrelated socket gets there first.
const PORT: u16 = 17_470;
const FIRST_IPV6_PORT: u16 = 20_000;
const BLOCKS: u8 = 100;
const ADDRESSES_PER_BLOCK: u8 = 100;

pub struct Cluster {
    ground: Rc<Ground>,
    variables: Vec<(String, String)>,
    nodes: Cell<u8>,
    addresses: Cell<u8>,
}

/// What must last until the cluster's last node has gone.
pub(super) struct Ground {
    dir: TempDir,
    block: u8,
    /// Whoever binds a block's first address owns it, across threads and processes alike.
    _claim: UdpSocket,
    _turn: Option<File>,
}

impl Cluster {
    /// A cluster whose rounds take a tenth of a second.
    pub fn new() -> Self {
        Self::create(None)
    }

    /// A cluster of dozens of daemons. Only one exists at a time, so that two cores are enough.
    pub fn heavy() -> Self {
        let turn = File::create(Path::new(env!("CARGO_TARGET_TMPDIR")).join("heavy.lock")).unwrap();
        turn.lock().unwrap();
        Self::create(Some(turn))
    }

    fn create(turn: Option<File>) -> Self {
        let claim = |block| Some((block, UdpSocket::bind((ipv4(block, 0), PORT)).ok()?));
        let (block, claim) = (0..BLOCKS).find_map(claim).expect("no free address block");
        let cluster = Self {
            ground: Rc::new(Ground {
                dir: tempfile::tempdir().unwrap(),
                block,
                _claim: claim,
                _turn: turn,
            }),
            variables: Vec::new(),
            nodes: Cell::new(0),
            addresses: Cell::new(0),
        };
        run(peerlot()
            .args(["ca", "init", "--dir"])
            .arg(cluster.authority()))
        .success();
        cluster.with("PEERLOT_GOSSIP__INTERVAL", "100ms")
    }

    /// Sets a variable for the nodes enrolled from now on.
    pub fn with(mut self, variable: &str, value: &str) -> Self {
        self.variables.push((variable.to_owned(), value.to_owned()));
        self
    }

    pub fn dir(&self) -> &Path {
        self.ground.dir.path()
    }

    /// The authority's folder.
    pub fn authority(&self) -> PathBuf {
        self.dir().join("ca")
    }

    /// A loopback address that no one else uses, for UDP or TCP.
    pub fn address(&self) -> SocketAddr {
        (ipv4(self.ground.block, self.next_address()), PORT).into()
    }

    /// The same on IPv6, which has a single loopback address.
    pub fn ipv6_address(&self) -> SocketAddr {
        let first = FIRST_IPV6_PORT + u16::from(self.ground.block) * u16::from(ADDRESSES_PER_BLOCK);
        (Ipv6Addr::LOCALHOST, first + u16::from(self.next_address())).into()
    }

    fn next_address(&self) -> u8 {
        self.addresses.update(|used| used + 1);
        assert!(self.addresses.get() < ADDRESSES_PER_BLOCK);
        self.addresses.get()
    }

    /// Runs `peerlot init` for the next `node-N`, with further `arguments`, and starts nothing.
    pub fn enrol(&self, arguments: &[&str]) -> Node {
        self.enrol_at(self.address(), arguments)
    }

    pub fn enrol_at(&self, address: SocketAddr, arguments: &[&str]) -> Node {
        let node = self.blank_at(address);
        let mut init = node.init(arguments);
        run(init.arg("--ca").arg(self.authority())).success();
        node
    }

    /// The next `node-N`, which has no folder yet.
    pub fn blank(&self) -> Node {
        self.blank_at(self.address())
    }

    fn blank_at(&self, address: SocketAddr) -> Node {
        self.nodes.update(|count| count + 1);
        let name = format!("node-{}", self.nodes.get());
        let dir = self.dir().join(&name);
        Node::new(
            name,
            dir,
            address,
            self.variables.clone(),
            self.ground.clone(),
        )
    }

    /// Starts the first node of a new cluster, which has an authority of its own.
    pub async fn start_issuer(&self) -> Node {
        let mut node = self.blank();
        run(&mut node.init(&["--new-cluster"])).success();
        node.start().await;
        node
    }

    /// Enrols and starts a node.
    pub async fn start_with_token(&self, token: &str) -> Node {
        let mut node = self.blank();
        run(&mut node.init(&["--token", token])).success();
        node.start().await;
        node
    }

    /// Revokes a node's key, and hands the revocation to the daemon of `through`.
    pub fn revoke(&self, node: &Node, through: &Node) {
        let mut revoke = through.command(&["ca", "revoke", &node.name]);
        run(revoke.arg("--dir").arg(self.authority())).success();
    }

    /// Enrols and starts a node.
    pub async fn start(&self, arguments: &[&str]) -> Node {
        let mut node = self.enrol(arguments);
        node.start().await;
        node
    }

    /// Starts `count` nodes, with the first as the only seed of the rest.
    pub async fn start_many(&self, count: usize) -> Vec<Node> {
        let mut nodes = vec![self.start(&[]).await];
        for _ in 1..count {
            nodes.push(self.start(&[&nodes[0].as_seed()]).await);
        }
        nodes
    }

    /// Starts `count` nodes, and waits until each lists the others.
    pub async fn start_converged(&self, count: usize) -> Vec<Node> {
        let nodes = self.start_many(count).await;
        converged(&nodes).await;
        nodes
    }
}

fn ipv4(block: u8, index: u8) -> Ipv4Addr {
    Ipv4Addr::new(127, 74, block, index + 1)
}
