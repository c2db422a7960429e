//! `REWIND_FUZZ` sets the number of cases.

use crate::{FIXTURES, FORMATS, fixture_path};
use fastrand::Rng;
use rewind_history::{decode, encode};
use rewind_view::{Format, render};

const HEADER: usize = 20;

fn mutate(rng: &mut Rng, bytes: &mut Vec<u8>) {
    let at = if rng.u8(..20) == 0 { rng.usize(..bytes.len()) } else { rng.usize(HEADER..bytes.len()) };
    let end = rng.usize(at..bytes.len().min(at + 24));
    match rng.u8(..8) {
        0 => drop(bytes.drain(at..end)),
        1 => drop(bytes.splice(at..at, bytes[at..end].to_vec())),
        2 => bytes[at] = rng.u8(250..),
        3 => bytes[at] ^= 1 << rng.u8(..8),
        // Small numbers are valid indexes and variants, so these reach the viewer.
        _ => bytes[at] = rng.u8(..15),
    }
}

#[test]
fn a_mutated_file_is_refused_or_can_be_shown_in_every_format() {
    let cases = std::env::var("REWIND_FUZZ").map_or(6_000, |cases| cases.parse().unwrap());
    let seeds = FIXTURES.map(|name| std::fs::read(fixture_path(name)).unwrap());
    let mut shown = 0;
    for case in 0..cases {
        let mut rng = Rng::with_seed(case);
        let mut bytes = seeds[rng.usize(..seeds.len())].clone();
        (0..rng.usize(1..4)).for_each(|_| mutate(&mut rng, &mut bytes));
        if let Some(length) = bytes.len().checked_sub(HEADER).filter(|_| rng.u8(..10) > 0) {
            bytes[HEADER - 8..HEADER].copy_from_slice(&(length as u64).to_le_bytes());
        }
        let Ok(mut history) = decode(&bytes) else { continue };
        // Events in an order that no run could produce are valid too.
        let count = history.events.len();
        (0..rng.usize(..4).min(count)).for_each(|_| history.events.swap(rng.usize(..count), rng.usize(..count)));
        let Ok(history) = decode(&encode(&history).unwrap()) else { continue };
        shown += 1;
        for format in FORMATS {
            let output = render(history.clone(), format);
            match format {
                Format::Svg => assert!(roxmltree::Document::parse(&output).is_ok(), "case {case}"),
                Format::Html => assert_eq!(output.matches("</script").count(), 3, "case {case}"),
                _ => assert!(!output.contains(|c: char| c.is_control() && c != '\n'), "case {case}"),
            }
        }
    }
    assert!(shown > cases / 20 && shown < cases / 2, "{shown} of {cases} were valid");
}
