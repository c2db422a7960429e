//! Seeded random programs.

use crate::local::{Op, Program, SCRIPTS, VARIABLES};
use fastrand::Rng;

/// A way to close the checkpoint in a variable.
pub type Closer = fn(usize) -> Op;

const LABELS: u8 = 3;

/// A program in which every script closes what it opens, in any order, with one of `closers`.
/// A script spawns only later scripts, so the number of processes is finite.
pub fn program(rng: &mut Rng, closers: &[Closer]) -> Program {
    let roots = rng.usize(2..=4);
    let count = (roots + rng.usize(0..=2)).min(SCRIPTS);
    let scripts = (0..count).map(|me| script(rng, roots.max(me + 1)..count, closers)).collect();
    Program { roots, scripts, restarts: rng.u32(0..=4) }
}

fn script(rng: &mut Rng, children: std::ops::Range<usize>, closers: &[Closer]) -> Vec<Op> {
    let close = |rng: &mut Rng, open: &mut Vec<usize>| {
        let variable = open.swap_remove(rng.usize(..open.len()));
        closers[rng.usize(..closers.len())](variable)
    };
    let (mut ops, mut open) = (Vec::new(), Vec::new());
    for _ in 0..rng.usize(2..=14) {
        ops.push(match rng.u8(..20) {
            0..=3 if open.len() < VARIABLES => {
                let variable = (0..VARIABLES).find(|v| !open.contains(v)).expect("one is free");
                open.push(variable);
                Op::Check(variable)
            }
            4..=5 if !open.is_empty() => close(rng, &mut open),
            6 if !children.is_empty() => Op::Spawn(rng.usize(children.clone())),
            7..=8 => Op::Emit(rng.u8(..LABELS)),
            9 => Op::Receive(Some(rng.u8(..LABELS))),
            10..=13 => Op::Receive(None),
            14 if rng.bool() => Op::Seq,
            _ => Op::Send(rng.usize(..children.end), rng.u8(..LABELS)),
        });
    }
    while !open.is_empty() {
        ops.push(close(rng, &mut open));
    }
    ops
}
