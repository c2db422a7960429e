use lexopt::prelude::*;
use rewind_soak::{Coverage, explore, small_programs, soak};
use std::process::ExitCode;
use std::time::Instant;

const USAGE: &str = "usage: rewind-soak [--seed N] [--runs N] [--exhaustive]

Runs generated cases on the engine, by default 10000 of seed 1. With --exhaustive it runs every
interleaving of the small programs instead. A failure prints a shrunk case and exits with 1.";

struct Arguments {
    seed: u64,
    runs: u64,
    exhaustive: bool,
    help: bool,
}

fn arguments() -> Result<Arguments, lexopt::Error> {
    let mut arguments = Arguments { seed: 1, runs: 10_000, exhaustive: false, help: false };
    let mut parser = lexopt::Parser::from_env();
    while let Some(argument) = parser.next()? {
        match argument {
            Long("seed") => arguments.seed = parser.value()?.parse()?,
            Long("runs") => arguments.runs = parser.value()?.parse()?,
            Long("exhaustive") => arguments.exhaustive = true,
            Long("help") | Short('h') => arguments.help = true,
            _ => return Err(argument.unexpected()),
        }
    }
    Ok(arguments)
}

fn main() -> ExitCode {
    let Ok(arguments) = arguments().inspect_err(|error| eprintln!("{error}\n{USAGE}")) else {
        return ExitCode::from(2);
    };
    if arguments.help {
        println!("{USAGE}");
        return ExitCode::SUCCESS;
    }
    let start = Instant::now();
    let (what, result) = if arguments.exhaustive {
        let (programs, mut coverage) = (small_programs(), Coverage::default());
        let result = programs.iter().try_for_each(|program| explore(program, &mut coverage));
        (format!("{} small programs", programs.len()), result.map(|()| coverage))
    } else {
        (format!("seed {}", arguments.seed), soak(arguments.seed, arguments.runs))
    };
    match result {
        Ok(coverage) => {
            println!("{what}: passed in {:.1?}\n{coverage:#?}", start.elapsed());
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{what}: {failure}");
            ExitCode::FAILURE
        }
    }
}
