//! Making a failing case small.

use crate::{Act, Case, Coverage, Verdict, run};
use std::fmt;

#[derive(Debug)]
pub struct Failure {
    /// How many cases it took to find.
    pub number: u64,
    pub case: Case,
    pub fault: String,
}

impl Failure {
    pub(crate) fn shrunk(number: u64, case: Case, fault: String) -> Box<Failure> {
        let (case, fault) = shrink(case, fault, |case| run(case, &mut Coverage::default()));
        Box::new(Failure { number, case, fault })
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "case {} failed: {}\n{}", self.number, self.fault, self.case)
    }
}

/// Simplifies the case for as long as it fails `test`, and gives it with its last fault.
pub fn shrink(mut case: Case, mut fault: String, test: impl Fn(&Case) -> Verdict) -> (Case, String) {
    while let Some(smaller) = simpler(&case).into_iter().find_map(|case| test(&case).err().map(|fault| (case, fault))) {
        (case, fault) = smaller;
    }
    (case, fault)
}

fn simpler(case: &Case) -> Vec<Case> {
    let mut cases = Vec::new();
    let mut edit = |change: &dyn Fn(&mut Case)| {
        let mut edited = case.clone();
        change(&mut edited);
        cases.extend((edited != *case).then_some(edited));
    };
    edit(&|case| case.schedule.truncate(case.schedule.len() / 2));
    for script in 0..case.program.scripts.len() {
        edit(&|case| case.schedule.retain(|turn| turn.script != script));
    }
    for turn in (0..case.schedule.len()).rev() {
        edit(&|case| _ = case.schedule.remove(turn));
    }
    for (script, ops) in case.program.scripts.iter().enumerate() {
        for op in (0..ops.len()).rev() {
            edit(&|case| _ = case.program.scripts[script].remove(op));
            // An operation that ran goes with its turn, or the rest of the script would shift.
            for turn in (0..case.schedule.len()).filter(|turn| case.schedule[*turn].script == script) {
                edit(&|case| {
                    case.program.scripts[script].remove(op);
                    case.schedule.remove(turn);
                });
            }
        }
    }
    for turn in 0..case.schedule.len() {
        edit(&|case| case.schedule[turn].act = Act::Step(0));
    }
    edit(&|case| case.lazy = false);
    cases
}
