//! A proxy in front of each node's peer port, which can hold back what one node sends to another.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, OnceLock};

/// The start of every node's name. A greeting names its sender first, in the clear without TLS.
pub const NAME_PREFIX: &str = "node-";

#[derive(Clone, Default)]
pub struct Network(Arc<(Mutex<State>, Condvar)>);

#[derive(Default)]
struct State {
    /// From which node to which. As in TCP, what is held arrives late, unless its sender gives up.
    held: HashSet<(usize, usize)>,
    sockets: Vec<TcpStream>,
    proxies: Vec<SocketAddr>,
    is_closed: bool,
    /// The start of what each connection carried.
    overheard: Vec<u8>,
}

impl Network {
    /// Passes connections to `public` on to `private`, where the node `node` listens.
    pub fn add_proxy(&self, node: usize, public: SocketAddr, private: SocketAddr) {
        let (listener, network) = (TcpListener::bind(public).unwrap(), self.clone());
        self.change(|state| state.proxies.push(public));
        std::thread::spawn(move || {
            for caller in listener.incoming().flatten() {
                if network.0.0.lock().unwrap().is_closed {
                    return;
                }
                _ = network.connect(caller, private, node);
            }
        });
    }

    fn connect(&self, caller: TcpStream, private: SocketAddr, node: usize) -> io::Result<()> {
        let (callee, calling_node) = (TcpStream::connect(private)?, Arc::new(OnceLock::new()));
        for (from, to, is_call) in [(&caller, &callee, true), (&callee, &caller, false)] {
            to.set_nodelay(true)?;
            let (from, to, kept) = (from.try_clone()?, to.try_clone()?, to.try_clone()?);
            self.change(|state| {
                state.sockets.retain(|socket| socket.peer_addr().is_ok());
                state.sockets.push(kept);
            });
            let (network, calling_node) = (self.clone(), Arc::clone(&calling_node));
            std::thread::spawn(move || {
                _ = network.pass(&from, &to, |bytes| {
                    if calling_node.get().is_none() {
                        network.0.0.lock().unwrap().overheard.extend(bytes.iter().take(512));
                        _ = sender_named_in(bytes).map(|sender| calling_node.set(sender));
                    }
                    calling_node.get().map(|&it| if is_call { (it, node) } else { (node, it) })
                });
                _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
            });
        }
        Ok(())
    }

    fn pass(
        &self,
        mut from: &TcpStream,
        mut to: &TcpStream,
        way_of: impl Fn(&[u8]) -> Option<(usize, usize)>,
    ) -> io::Result<()> {
        let (mut buffer, (state, changed)) = (vec![0; 64 << 10], &*self.0);
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            let way = way_of(&buffer[..length]);
            let is_held = |state: &mut State| way.is_some_and(|way| state.held.contains(&way));
            drop(changed.wait_while(state.lock().unwrap(), is_held));
            if length == 0 {
                return Ok(());
            }
            to.write_all(&buffer[..length])?;
        }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.0.0.lock().unwrap());
        self.0.1.notify_all();
    }

    pub fn hold(&self, from: usize, to: usize) {
        self.change(|state| _ = state.held.insert((from, to)));
    }

    pub fn isolate(&self, node: usize) {
        let ways = (0..26).flat_map(|other| [(node, other), (other, node)]);
        self.change(|state| state.held.extend(ways));
    }

    pub fn heal(&self) {
        self.change(|state| state.held.clear());
    }

    pub fn break_connections(&self) {
        self.change(|state| state.sockets.drain(..).for_each(|it| _ = it.shutdown(Shutdown::Both)));
    }

    pub fn has_carried(&self, text: &str) -> bool {
        memchr::memmem::find(&self.0.0.lock().unwrap().overheard, text.as_bytes()).is_some()
    }

    pub fn close(&self) {
        self.heal();
        self.break_connections();
        self.change(|state| {
            state.is_closed = true;
            state.proxies.iter().for_each(|proxy| _ = TcpStream::connect(proxy));
        });
    }
}

fn sender_named_in(bytes: &[u8]) -> Option<usize> {
    let start = memchr::memmem::find(bytes, NAME_PREFIX.as_bytes())?;
    Some(usize::from(bytes.get(start + NAME_PREFIX.len())? - b'a'))
}
