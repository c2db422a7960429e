//! Nodes, and the connections between them. Each end notices a cut in its own time.

use rewind_core::cluster::{CarrierTask, Inbound, Packet, Progress, Session};
use rewind_core::{Engine, Host, Ops, Parcel, Pid, Route, WORKERS, Wake, Work};
use rewind_model::Value;
use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

/// Any term that an engine keeps. Only a message has a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term {
    pub tag: u32,
    pub from: Pid,
    pub to: Pid,
    pub value: Option<Value>,
}

pub const NOTHING: Term = Term { tag: 0, from: Pid(0), to: Pid(0), value: None };

#[derive(Default)]
pub struct Node {
    pub engine: Engine<Term>,
    pub crashed: bool,
    pub mailboxes: RefCell<BTreeMap<Pid, Vec<Term>>>,
    pub dead: RefCell<BTreeSet<Pid>>,
    /// The peers whose carriers have been summoned. The empty name stands for its deferred work.
    summoned: RefCell<BTreeSet<String>>,
    has_jobs: Cell<bool>,
    sessions: BTreeMap<usize, Session>,
}

impl Host<Term> for Node {
    fn wake(&self, _: Pid, _: Wake<'_, Term>) {}
    fn deliver(&self, pid: Pid, message: &Term) {
        self.mailboxes.borrow_mut().entry(pid).or_default().push(*message);
    }
    fn can_deliver(&self, message: &Term) -> bool {
        !message.tag.is_multiple_of(3)
    }
    fn watch(&self, pid: Pid) -> bool {
        self.alive(pid)
    }
    fn alive(&self, pid: Pid) -> bool {
        !self.dead.borrow().contains(&pid)
    }
    fn summon_worker(&self, _: usize) {
        self.has_jobs.set(true);
    }
    fn summon_janitor(&self) {}
    fn may_block(&self) -> bool {
        true
    }
    fn describe(&self, pid: Pid) -> String {
        format!("{pid:?}")
    }
    fn summon_carrier(&self, _: Option<Pid>, peer: &str) {
        self.summoned.borrow_mut().insert(peer.to_owned());
    }
}

impl Node {
    pub fn new(incarnation: u64) -> Self {
        Node { engine: Engine::with_peers(incarnation, |_| NOTHING), ..Node::default() }
    }

    pub fn ops(&self) -> Ops<'_, Term> {
        self.engine.ops(self)
    }

    fn do_jobs(&self) {
        self.has_jobs.set(false);
        for worker in 0..WORKERS {
            while let Ok(Some(job)) = self.engine.next_job(worker, true) {
                if let Work::Relay(parcels) = &job.work {
                    parcels.iter().for_each(|parcel| self.relay(parcel));
                }
                self.ops().finish_job(job);
            }
        }
    }

    fn relay(&self, parcel: &Parcel<Term>) {
        let (Parcel::To(_, message) | Parcel::Addressed(message)) = parcel;
        self.deliver(message.to, message);
    }
}

enum Signal {
    Packet(Packet<Term>),
    Bare(Term),
}

/// Something that the network or a carrier can do next, for a node and its peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The carrier sends, or dials. With the node itself for a peer, the node does its deferred work.
    Carry(usize, usize),
    Arrive(usize, usize),
    Notice(usize, usize),
    /// The node's workers get their turn.
    Work(usize),
}

pub struct Net {
    pub nodes: Vec<Node>,
    /// By receiver and sender. There are two for each live connection.
    wires: BTreeMap<(usize, usize), VecDeque<Signal>>,
    pub partitioned: BTreeSet<(usize, usize)>,
    pub packets: u64,
    /// What the processes have to hear of.
    pub tasks: Vec<CarrierTask<Term>>,
    incarnations: u64,
}

impl Net {
    pub fn new(count: usize) -> Self {
        let nodes = (1..=count as u64).map(Node::new).collect();
        let (wires, partitioned, tasks) = Default::default();
        Net { nodes, wires, partitioned, packets: 0, tasks, incarnations: count as u64 }
    }

    pub fn events(&self) -> Vec<Event> {
        let mut events = Vec::new();
        for (index, node) in self.nodes.iter().enumerate().filter(|(_, node)| !node.crashed) {
            events.extend(node.summoned.borrow().iter().map(|peer| Event::Carry(index, peer.parse().unwrap_or(index))));
            events.extend(node.has_jobs.get().then_some(Event::Work(index)));
            for &peer in node.sessions.keys() {
                match self.wires.get(&(index, peer)) {
                    Some(wire) if wire.is_empty() => {}
                    Some(_) => events.push(Event::Arrive(index, peer)),
                    None => events.push(Event::Notice(index, peer)),
                }
            }
        }
        events
    }

    pub fn perform(&mut self, event: Event) {
        match event {
            Event::Carry(node, peer) if node == peer => {
                self.nodes[node].summoned.borrow_mut().remove("");
                self.work(node, "");
            }
            Event::Work(node) => self.do_jobs(node),
            Event::Carry(node, peer) => self.carry(node, peer),
            Event::Notice(node, peer) if self.wires.contains_key(&(node, peer)) => {}
            Event::Notice(node, peer) => self.notice(node, peer),
            Event::Arrive(node, peer) => match self.wires.get_mut(&(node, peer)).and_then(VecDeque::pop_front) {
                Some(Signal::Bare(message)) => self.nodes[node].deliver(message.to, &message),
                Some(Signal::Packet(Packet { bytes, bodies })) => {
                    let inbound = |body: Term| Inbound { to: Some(body.to), route: Route::Direct, body };
                    let (host, name) = (&self.nodes[node], peer.to_string());
                    let accepted = host.ops().cluster().accept(
                        &name,
                        host.sessions[&peer],
                        &bytes,
                        bodies.into_iter().map(inbound).collect(),
                    );
                    assert_eq!(accepted, Ok(()));
                    host.summoned.borrow_mut().insert(name.clone());
                    self.work(node, &name);
                }
                None => {}
            },
        }
    }

    /// Performs every event, oldest first, until there is none.
    pub fn drain(&mut self) {
        while let events @ [_, ..] = &self.events()[..] {
            events.iter().for_each(|event| self.perform(*event));
        }
    }

    pub fn patrol(&self, node: usize) {
        let node = &self.nodes[node];
        if !node.crashed && node.engine.is_active() {
            node.ops().patrol(Duration::MAX);
            node.do_jobs();
        }
    }

    pub fn do_jobs(&self, node: usize) {
        self.nodes[node].do_jobs();
    }

    fn work(&mut self, node: usize, peer: &str) {
        let node = &self.nodes[node];
        loop {
            let mut tasks = Vec::new();
            let progress = node.ops().cluster().work(peer, &mut tasks);
            for task in tasks {
                match task {
                    CarrierTask::Relay(parcel) => node.relay(&parcel),
                    other => self.tasks.push(other),
                }
            }
            if progress == Progress::Done {
                return;
            }
            node.do_jobs();
        }
    }

    fn carry(&mut self, node: usize, peer: usize) {
        let name = peer.to_string();
        self.nodes[node].summoned.borrow_mut().remove(&name);
        if !self.nodes[node].sessions.contains_key(&peer) {
            self.dial(node, peer);
        }
        let host = &self.nodes[node];
        while let Some(packet) =
            host.sessions.get(&peer).and_then(|session| host.ops().cluster().next_packet(&name, *session))
        {
            self.packets += 1;
            self.wires.entry((peer, node)).and_modify(|wire| wire.push_back(Signal::Packet(packet)));
        }
    }

    fn notice(&mut self, node: usize, peer: usize) {
        if let Some(session) = self.nodes[node].sessions.remove(&peer) {
            self.nodes[node].summoned.borrow_mut().remove(&peer.to_string());
            self.nodes[node].ops().cluster().close_session(&peer.to_string(), session);
            self.work(node, "");
        }
    }

    fn open(&mut self, node: usize, peer: usize) {
        self.notice(node, peer);
        let (host, name) = (&mut self.nodes[node], peer.to_string());
        let session = host.ops().cluster().open_session(&name, Pid(0));
        host.sessions.insert(peer, session);
        host.summoned.borrow_mut().insert(name);
    }

    /// Whether the two are connected, by now.
    pub fn dial(&mut self, node: usize, peer: usize) -> bool {
        if self.wires.contains_key(&(node, peer)) {
            return true;
        }
        self.open(node, peer);
        if self.nodes[peer].crashed || self.partitioned.contains(&(node.min(peer), node.max(peer))) {
            self.notice(node, peer);
            return false;
        }
        self.open(peer, node);
        self.wires.extend([((node, peer), VecDeque::new()), ((peer, node), VecDeque::new())]);
        true
    }

    /// A stable message goes straight to the wire, past whatever the carrier has yet to send.
    pub fn send_bare(&mut self, node: usize, peer: usize, message: Term) {
        if node == peer {
            self.nodes[node].deliver(message.to, &message);
        } else if self.dial(node, peer) {
            self.wires.entry((peer, node)).or_default().push_back(Signal::Bare(message));
        }
    }

    /// Drops the connection, with all that is on the wire.
    pub fn cut(&mut self, a: usize, b: usize) {
        self.wires.remove(&(a, b));
        self.wires.remove(&(b, a));
    }

    pub fn crash(&mut self, node: usize) {
        (0..self.nodes.len()).for_each(|peer| self.cut(node, peer));
        self.nodes[node].crashed = true;
    }

    pub fn restart(&mut self, node: usize) {
        self.incarnations += 1;
        self.nodes[node] = Node::new(self.incarnations);
    }
}
