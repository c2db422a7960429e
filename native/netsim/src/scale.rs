//! What one commit costs in messages, as the number of nodes grows.

use crate::net::{NOTHING, Net, Term};
use rewind_core::cluster::{Exported, Kind};
use rewind_core::{Options, Pid, Place, Status, Taken};

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// The owner calls a process on each of the other nodes.
    Star,
    /// Each process calls the next.
    Chain,
}

/// The packets from a commit over so many nodes until it has settled everywhere, and those after
/// that, which on a busy connection would ride with others.
pub fn packets_per_commit(shape: Shape, nodes: usize) -> (u64, u64) {
    let mut net = Net::new(nodes);
    for peer in 1..nodes {
        net.dial(0, peer);
        net.dial(peer - 1, peer);
    }
    net.drain();
    let owner = net.nodes[0].engine.process(Pid(1));
    let checkpoint = net.nodes[0].engine.checkpoint(&owner, Options::default());
    net.nodes[0].ops().check(&checkpoint, NOTHING).expect("the owner is new");
    let hops: Vec<(usize, usize)> = match shape {
        Shape::Star => (1..nodes).flat_map(|n| [(0, n), (n, 0)]).collect(),
        Shape::Chain => (1..nodes).map(|n| (n - 1, n)).chain((1..nodes).rev().map(|n| (n, n - 1))).collect(),
    };
    for (from, to) in hops {
        pass(&mut net, from, to);
    }
    let start = net.packets;
    net.nodes[0].ops().commit(&owner, &checkpoint).expect("it is open");
    net.drain();
    assert_eq!(checkpoint.status(), Status::Settled);
    assert!(net.nodes.iter().all(|node| node.engine.stats().checkpoints == 0));
    let settled = net.packets;
    for _ in 0..2 {
        (0..nodes).for_each(|node| net.patrol(node));
        net.drain();
    }
    assert!(net.nodes.iter().all(|node| node.engine.cluster().records() == 0));
    (settled - start, net.packets - settled)
}

/// The one process of a node sends to that of another, which consumes the message.
fn pass(net: &mut Net, from: usize, to: usize) {
    let (sender, message) = (&net.nodes[from], Term { to: Pid(1), ..NOTHING });
    assert_eq!(
        sender.ops().cluster().export(&sender.engine.process(Pid(1)), &to.to_string(), Kind::Tell, false, message),
        Ok(Exported::Done)
    );
    net.drain();
    let (ops, receiver) = (net.nodes[to].ops(), net.nodes[to].engine.process(Pid(1)));
    let news = ops.sync(&receiver, |_| ()).expect("the thread may block");
    assert!(matches!(ops.take(&receiver, news.fresh[0].id, Place::Resumable), Ok(Taken::Done(_))));
}
