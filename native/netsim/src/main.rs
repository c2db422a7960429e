//! `rewind-netsim FIRST COUNT` runs generated programs, each with a fault at every step.
//! `rewind-netsim scale` counts the messages of one commit.

use rewind_netsim::scale::{Shape, packets_per_commit};
use rewind_netsim::sweep;
use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let numbers: Result<Vec<u64>, _> = arguments.iter().map(|argument| argument.parse()).collect();
    match numbers.as_deref() {
        Ok(&[first, count]) => match sweep(first..first.saturating_add(count)) {
            Ok(coverage) => println!("{coverage:?}"),
            Err(failure) => {
                eprintln!("{failure}");
                return ExitCode::FAILURE;
            }
        },
        _ if arguments == ["scale"] => {
            println!("nodes  star (to settle, after)  chain (to settle, after)");
            for nodes in [2, 3, 10, 30, 100] {
                let [star, chain] =
                    [Shape::Star, Shape::Chain].map(|shape| format!("{:?}", packets_per_commit(shape, nodes)));
                println!("{nodes:>5}  {star:>23}  {chain:>24}");
            }
        }
        _ => {
            eprintln!("usage: rewind-netsim FIRST_SEED COUNT | rewind-netsim scale");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}
