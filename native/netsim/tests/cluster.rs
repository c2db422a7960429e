use rewind_core::cluster::{Refusal, VERSION};
use rewind_core::{Cause, Pid, Status};
use rewind_model::{Op, Program};
use rewind_netsim::net::{Net, Node};
use rewind_netsim::scale::{Shape, packets_per_commit};
use rewind_netsim::{Fault, Sim, sweep};

#[test]
fn generated_programs_survive_a_fault_at_every_step() {
    let coverage = sweep(10..35).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(coverage.nodedown > 100 && coverage.doubted > 20 && coverage.decided_by_hand > 0, "{coverage:?}");
}

/// The owner calls a server, which calls another before it replies.
#[test]
fn a_call_over_three_nodes_survives_every_fault_at_every_step() {
    use Op::*;
    const COMMIT: usize = 3;
    let scripts = vec![
        vec![Check(0), Send(1, 0), Receive(None), Commit(0)],
        vec![Receive(None), Send(2, 0), Receive(None), Send(0, 0)],
        vec![Receive(None), Send(1, 0)],
    ];
    let program = Program { roots: 3, scripts, restarts: 0 };
    let (mut before_commit, mut doubted) = (0, 0);
    for seed in [0, 2] {
        let undisturbed = Sim::new(&program, 3, seed, &[]).run().unwrap();
        assert_eq!(undisturbed.statuses, [Status::Settled]);
        for (step, fault) in
            (0..undisturbed.steps).flat_map(|step| Fault::all(3, 3).into_iter().map(move |f| (step, f)))
        {
            let run = Sim::new(&program, 3, seed, &[(step, fault)]).run();
            let outcome = run.unwrap_or_else(|failure| panic!("{fault:?} at step {step}: {failure}"));
            doubted += usize::from(outcome.doubted);
            if outcome.progress.first() == Some(&COMMIT)
                && matches!(fault, Fault::Crash(1 | 2) | Fault::Partition(0, 1) | Fault::Partition(1, 2))
            {
                assert_eq!(outcome.statuses[0], Status::RolledBack(Cause::Nodedown), "{fault:?} at step {step}");
                before_commit += 1;
            }
        }
    }
    assert!(before_commit > 0 && doubted > 0);
}

/// The third node's round can settle the first's segment on the second while its messages are still under way.
#[test]
fn messages_keep_their_order_when_another_node_settles_them() {
    use Op::*;
    let call = [Check(0), Send(1, 0), Receive(None)];
    let scripts = vec![
        [&call[..], &[Send(1, 1), Send(1, 1), Commit(0), Check(1), Send(1, 1), Send(1, 1), Commit(1), Send(1, 1)]]
            .concat(),
        vec![Receive(Some(0)), Send(0, 0), Receive(Some(0)), Send(2, 0)],
        [&call[..], &[Commit(0)]].concat(),
    ];
    let program = Program { roots: 3, scripts, restarts: 0 };
    for seed in 0..1000 {
        Sim::new(&program, 3, seed, &[]).run().unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
    }
}

#[test]
fn a_commit_costs_three_packets_for_each_other_node() {
    for shape in [Shape::Star, Shape::Chain] {
        for nodes in [2, 10, 100] {
            let others = nodes as u64 - 1;
            assert_eq!(packets_per_commit(shape, nodes), (3 * others, 2 * others), "{shape:?}, {nodes} nodes");
        }
    }
}

#[test]
fn a_mangled_packet_is_refused_or_understood_and_never_panics() {
    let mut net = Net::new(2);
    let session = net.nodes[0].ops().cluster().open_session("1", Pid(0));
    let hello = net.nodes[0].ops().cluster().next_packet("1", session).unwrap().bytes;
    let mut offer = |bytes: &[u8]| {
        net.nodes[1] = Node::new(2);
        let ops = net.nodes[1].ops();
        let accepted = ops.cluster().accept("0", ops.cluster().open_session("0", Pid(0)), bytes, Vec::new());
        ops.cluster().work("0", &mut Vec::new());
        accepted
    };
    assert_eq!(offer(&hello), Ok(()));
    assert_eq!(offer(&[&hello[..3], &[VERSION + 1], &hello[4..]].concat()), Err(Refusal::Version(VERSION + 1)));
    assert_eq!(offer(&[&hello[..4], &[2], &hello[5..]].concat()), Err(Refusal::Broken));
    assert_eq!(offer(&[&hello[..], &[0]].concat()), Err(Refusal::Malformed));
    (0..hello.len()).for_each(|length| assert_eq!(offer(&hello[..length]), Err(Refusal::Malformed)));

    let mut rng = fastrand::Rng::with_seed(1);
    let understood = (0..20_000).filter(|_| {
        let frame: Vec<u8> = (0..rng.usize(1..8)).map(|_| if rng.bool() { rng.u8(..20) } else { rng.u8(..) }).collect();
        offer(&[&hello[..5], &[2], &hello[6..], &frame].concat()).is_ok()
    });
    assert!((100..19_000).contains(&understood.count()));
}
