//! The real binary as the nodes of a cluster, which are called node-a, node-b and so on.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::{Index, IndexMut};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;
use tinedb::{Clock, ClusterConfig, Server};
use tinedb_client::{Client, Config, Consistency, Scan};

use crate::fixture::eventually;
use crate::http::{Connection, Response};
use crate::network::{NAME_PREFIX, Network};

pub const SECRET: &str = "8f1d0c2a7be94e6fa3c5d7e9b1a2c4d6";
/// For a test that an election would spoil, on a machine that may stall.
pub const CALM: &[&str] = &["--election-timeout", "3s"];

pub struct Cluster {
    pub nodes: Vec<Node>,
    pub network: Network,
    pub folder: TempDir,
    subnet: [u8; 2],
    flags: Vec<String>,
}

pub struct Node {
    pub name: String,
    pub address: SocketAddr,
    /// Where its peers call it, and where it listens for them.
    pub peer_address: SocketAddr,
    pub peer_listen: SocketAddr,
    pub folder: PathBuf,
    pub secret_file: PathBuf,
    /// `--cluster` or `--join`, and the cluster's other flags.
    pub entry: Vec<String>,
    pub flags: Vec<String>,
    pub variables: Vec<(&'static str, OsString)>,
    running: Option<(Child, JoinHandle<()>)>,
    log: Arc<Mutex<String>>,
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

impl Cluster {
    /// Three founders that are ready.
    pub fn start(flags: &[&str]) -> Self {
        let mut cluster = Self::plan(3, flags);
        cluster.start_all();
        cluster
    }

    /// Founders that have yet to start.
    pub fn plan(founders: usize, flags: &[&str]) -> Self {
        static CLUSTERS: AtomicU8 = AtomicU8::new(0);
        let mut cluster = Self {
            nodes: Vec::new(),
            network: Network::default(),
            folder: TempDir::new().unwrap(),
            subnet: [1 + (std::process::id() % 250) as u8, CLUSTERS.fetch_add(1, SeqCst)],
            flags: flags.iter().map(|&flag| flag.into()).collect(),
        };
        std::fs::write(cluster.folder.path().join("secret"), format!("{SECRET}\n")).unwrap();
        (0..founders).for_each(|_| _ = cluster.plan_node());
        let list = cluster.nodes.iter().map(|node| format!("{}={}", node.name, node.peer_address));
        let entry = vec!["--cluster".into(), list.collect::<Vec<_>>().join(",")];
        cluster.nodes.iter_mut().for_each(|node| node.entry = entry.clone());
        cluster
    }

    pub fn plan_node(&mut self) -> usize {
        let index = self.nodes.len();
        let host = Ipv4Addr::new(127, self.subnet[0], self.subnet[1], index as u8 + 1);
        let [address, peer_address, peer_listen] =
            [27070, 27071, 27072].map(|it| (host, it).into());
        self.network.add_proxy(index, peer_address, peer_listen);
        let name = format!("{NAME_PREFIX}{}", char::from(b'a' + index as u8));
        self.nodes.push(Node {
            folder: self.folder.path().join(&name),
            secret_file: self.folder.path().join("secret"),
            name,
            address,
            peer_address,
            peer_listen,
            entry: Vec::new(),
            flags: self.flags.clone(),
            variables: Vec::new(),
            running: None,
            log: Arc::default(),
        });
        index
    }

    pub fn start_all(&mut self) {
        self.nodes.iter_mut().for_each(Node::start);
        self.nodes.iter().for_each(Node::await_ready);
    }

    /// Starts `node` with `--join` to the node `through`, and waits until it votes.
    pub fn join(&mut self, node: usize, through: usize) {
        self[node].entry = vec!["--join".into(), self[through].peer_address.to_string()];
        self[node].start();
        self[node].await_ready();
        eventually("the new node votes", || {
            let members = self[node].state()["members"].take();
            let mut members = members.as_array().unwrap().iter();
            members.any(|it| it["node"] == *self[node].name && it["role"] != "learner")
        });
    }

    pub fn leader(&self) -> usize {
        self.leader_among(|_| true)
    }

    pub fn leader_other_than(&self, old: usize) -> usize {
        self.leader_among(|node| node != old)
    }

    fn leader_among(&self, is_asked: impl Fn(usize) -> bool) -> usize {
        let mut found = None;
        eventually("a node leads", || {
            let mut asked =
                (0..self.nodes.len()).filter(|&it| is_asked(it) && self[it].is_running());
            found = asked
                .find(|&it| self[it].state()["leader"] == *self[it].name && self[it].is_ready());
            found.is_some()
        });
        found.unwrap()
    }

    /// The leader of three nodes, and then the others.
    pub fn roles(&self) -> [usize; 3] {
        let leader = self.leader();
        [leader, (leader + 1) % 3, (leader + 2) % 3]
    }

    pub fn make_leader(&self, node: usize) {
        let body = json!({"node": self[node].name}).to_string();
        eventually("it leads", || {
            self[node].request("PUT /v1/cluster/leader", &body).status == 204
        });
    }

    pub fn urls(&self) -> Vec<String> {
        self.nodes.iter().map(Node::url).collect()
    }

    pub async fn client(&self) -> Client {
        let config = Config::new().reconnect_time(std::time::Duration::from_secs(60));
        Client::connect_any(self.urls(), config).await.unwrap()
    }

    /// Waits until the running nodes are at one version, and compares their data there.
    pub fn assert_same_data(&self) {
        let (running, mut digests) =
            (|| self.nodes.iter().filter(|it| it.is_running()), Vec::new());
        eventually("all nodes are at one version", || {
            let versions: Vec<_> = running().map(Node::version).collect();
            if versions.iter().any(|version| *version != versions[0]) {
                return false;
            }
            digests = running().map(Node::digest).collect();
            digests.iter().all(|(version, _)| *version == digests[0].0)
        });
        assert!(digests.iter().all(|digest| *digest == digests[0]), "{digests:?}");
    }
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, node: usize) -> &Node {
        &self.nodes[node]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, node: usize) -> &mut Node {
        &mut self.nodes[node]
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.nodes.iter_mut().for_each(Node::kill);
        self.network.close();
        for node in &self.nodes {
            if std::thread::panicking() {
                println!("--- {}\n{}", node.name, node.log());
            } else {
                assert!(!node.log().contains("panicked"), "{}", node.log());
            }
        }
    }
}

impl Node {
    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tinedb"));
        command.env_clear().envs(self.variables.clone());
        command.args(["serve", "--workers", "2", "--enable-sleep", "--listen"]);
        command.arg(self.address.to_string()).arg("--data-dir").arg(&self.folder);
        command
    }

    fn spawn(&mut self) {
        let mut command = self.command();
        command.args(["--node", &self.name, "--peer-listen", &self.peer_listen.to_string()]);
        command.args(["--peer-address", &self.peer_address.to_string(), "--cluster-secret-file"]);
        command.arg(&self.secret_file).args(&self.entry).args(&self.flags);
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (lines, log) = (BufReader::new(child.stderr.take().unwrap()).lines(), self.log.clone());
        let keep =
            move || lines.map_while(Result::ok).for_each(|it| *log.lock().unwrap() += &(it + "\n"));
        assert!(self.running.replace((child, std::thread::spawn(keep))).is_none());
    }

    pub fn start(&mut self) {
        let earlier = self.log().len();
        self.spawn();
        eventually("it listens", || {
            assert!(!self.has_exited(), "{} did not start", self.name);
            self.log()[earlier..].contains("listening on")
        });
    }

    /// Runs it in this process, as a founder that goes by `clock`, until the server is dropped.
    pub fn embed(&mut self, clock: &Clock) -> Server {
        let mut cluster = ClusterConfig::new(&self.name, self.peer_listen.to_string(), SECRET);
        let founders = self.entry[1].split(',').map(|founder| founder.split_once('=').unwrap());
        cluster.founders = founders.map(|(name, address)| (name.into(), address.into())).collect();
        let mut config = tinedb::Config::default();
        (config.workers, config.data_dir) = (2, Some(self.folder.clone()));
        (config.clock, config.cluster) = (clock.clone(), Some(cluster));
        let server = Server::spawn(config).unwrap();
        self.address = server.address();
        server
    }

    /// Starts it, and gives what it logs before it fails.
    pub fn refusal(&mut self) -> String {
        let earlier = self.log().len();
        self.spawn();
        assert_eq!(self.await_exit(), Some(1));
        self.log().split_off(earlier)
    }

    fn has_exited(&mut self) -> bool {
        self.running.as_mut().unwrap().0.try_wait().unwrap().is_some()
    }

    fn await_exit(&mut self) -> Option<i32> {
        eventually("it exits", || self.has_exited());
        let (mut child, reader) = self.running.take().unwrap();
        reader.join().unwrap();
        child.wait().unwrap().code()
    }

    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.running.as_ref().unwrap().0)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub fn kill(&mut self) {
        if let Some((child, _)) = &mut self.running {
            _ = child.kill();
            self.await_exit();
        }
    }

    pub fn terminate(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.await_exit(), Some(0));
    }

    pub fn wipe(&mut self) {
        self.kill();
        std::fs::remove_dir_all(&self.folder).unwrap();
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_log(&self, words: &str) {
        eventually(&format!("{} logs {words:?}", self.name), || self.log().contains(words));
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Sends a request, and does not wait for its reply.
    pub fn send(&self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Connection {
        let mut connection = Connection::open(self.address);
        connection.send(line, headers, body);
        connection
    }

    pub fn request(&self, line: &str, body: impl AsRef<[u8]>) -> Response {
        self.send(line, &[], body).receive()
    }

    pub fn txn(&self, ops: Value) -> Response {
        self.request("POST /v1/txn", json!({"ops": ops}).to_string())
    }

    pub fn keyed(&self, key: &str, ops: Value) -> Response {
        let (header, body) = (format!("Idempotency-Key: {key}"), json!({"ops": ops}).to_string());
        self.send("POST /v1/txn", &[&header], body).receive()
    }

    /// Sends a transaction with an idempotency key until the cluster has an answer.
    pub fn insist(&self, ops: Value) -> Value {
        let (key, mut reply) = (fastrand::u64(..).to_string(), None);
        eventually("the cluster answers", || {
            !matches!(reply.insert(self.keyed(&key, ops.clone())).status, 503 | 504)
        });
        reply.unwrap().results()
    }

    /// Null if the key is absent. It asks until the cluster has an answer.
    pub fn get(&self, key: &str) -> Value {
        let (line, mut reply) = (format!("GET /v1/kv/{key}"), None);
        eventually("the cluster answers", || reply.insert(self.request(&line, "")).status != 503);
        reply.filter(|reply| reply.status != 404).map_or(Value::Null, |reply| reply.ok())
    }

    pub fn state(&self) -> Value {
        self.request("GET /v1/cluster", "").ok()
    }

    pub fn is_ready(&self) -> bool {
        self.request("GET /readyz", "").status == 200
    }

    pub fn await_ready(&self) {
        eventually(&format!("{} is ready", self.name), || self.is_ready());
    }

    pub fn metric(&self, series: &str) -> u64 {
        let (text, prefix) = (self.request("GET /metrics", "").body, format!("tinedb_{series} "));
        text.lines().find_map(|line| line.strip_prefix(&prefix)).expect(series).parse().unwrap()
    }

    fn version(&self) -> Value {
        self.request("POST /v1/txn", r#"{"ops":[],"consistency":"stale"}"#).ok()["version"].take()
    }

    /// The version that this node is at, and a hash of its keys and modules there.
    pub fn digest(&self) -> (u64, blake3::Hash) {
        block_on(async {
            let client = Client::connect(self.url()).await.unwrap();
            let txn = client.with_consistency(Consistency::Stale).begin_bulk(true).await.unwrap();
            let items = txn.scan::<Value>(Scan::all()).collect().await.unwrap();
            let all = serde_json::to_vec(&(items, txn.module_sources().await.unwrap())).unwrap();
            (txn.commit().await.unwrap().version, blake3::hash(&all))
        })
    }
}
