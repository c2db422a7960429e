//! The files in `fixtures` are of version 1, and are never written again.

use rewind_history::*;
use std::fs;
use std::path::PathBuf;

const EVERY_KIND: &[u8] = include_bytes!("fixtures/every_kind.rewind");
const RECORDED: [&[u8]; 2] = [include_bytes!("fixtures/example2.rewind"), include_bytes!("fixtures/rerun.rewind")];

fn every_kind() -> History {
    let process = |pid: &str, name: &str| Process { pid: pid.into(), name: name.into() };
    let events = [
        (0, Kind::Check { checkpoint: 0 }),
        (0, Kind::Other { name: "on_commit".into(), text: "τ".into() }),
        (0, Kind::Spawn { child: 2 }),
        (0, Kind::Send { message: 0 }),
        (1, Kind::Receive { message: 0, forced: true, state: Some("1".into()) }),
        (1, Kind::State { text: "2".into() }),
        (1, Kind::Receive { message: 1, forced: false, state: None }),
        (1, Kind::Irreversible { text: "{call,<0.7.0>}".into() }),
        (2, Kind::End { reason: "normal".into() }),
        (0, Kind::Observe { ended: 2, forced: false }),
        (0, Kind::Rollback { checkpoint: 0, cause: "lost".into(), reason: "error:boom".into() }),
        (0, Kind::Restore { since: Some(0), outcome: Outcome::CarriesOn }),
        (1, Kind::Restore { since: Some(4), outcome: Outcome::Resumes }),
        (1, Kind::Redeliver { message: 1 }),
        (2, Kind::Restore { since: Some(8), outcome: Outcome::Vanishes }),
        (3, Kind::Restore { since: None, outcome: Outcome::Lost }),
        (0, Kind::Check { checkpoint: 1 }),
        (0, Kind::Send { message: 2 }),
        (0, Kind::Commit { checkpoint: 1 }),
        (0, Kind::Settle { checkpoint: 1 }),
        (3, Kind::Release { message: 2 }),
    ];
    History {
        omitted: 300,
        processes: vec![
            process("<0.1.0>", "owner"),
            process("<0.2.0>", "server"),
            process("<0.3.0>", ""),
            process("<9001.4.0>", "far"),
        ],
        sites: vec![Site { module: "m".into(), function: "f".into(), arity: 2, line: 70_000 }],
        checkpoints: (1..=2)
            .map(|attempt| Checkpoint { owner: 0, label: "pay".into(), attempt, recorded: true })
            .collect(),
        messages: vec![
            Message { from: Some(0), to: 1, text: "call add".into(), held: false },
            Message { from: None, to: 1, text: "tick".into(), held: false },
            Message { from: Some(0), to: 3, text: "done".into(), held: true },
        ],
        events: events.map(|(process, kind)| Event { process, site: (process == 0).then_some(0), kind }).into(),
    }
}

fn with_body(body: &[u8]) -> Vec<u8> {
    [&EVERY_KIND[..12], &(body.len() as u64).to_le_bytes(), body].concat()
}

fn scratch(name: &str) -> PathBuf {
    let directory = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
    let _ = fs::remove_dir_all(&directory);
    fs::create_dir_all(&directory).unwrap();
    directory
}

#[test]
fn version_1_is_read_and_written_as_it_always_was() {
    assert_eq!(decode(EVERY_KIND).unwrap(), every_kind());
    assert_eq!(encode(&every_kind()).unwrap(), EVERY_KIND);
    assert_eq!(RECORDED.map(|bytes| decode(bytes).unwrap().events.len()), [19, 36]);
}

#[test]
fn a_file_that_is_cut_anywhere_is_refused_as_cut() {
    for length in 1..EVERY_KIND.len() {
        assert!(matches!(decode(&EVERY_KIND[..length]), Err(Error::Cut)), "at {length}");
    }
}

#[test]
fn foreign_and_newer_files_are_told_apart() {
    for foreign in [&b""[..], b"\x89PNG\r\n\x1a\n and so on, and so on", b"{}"] {
        assert!(matches!(decode(foreign), Err(Error::Foreign)));
    }
    assert!(matches!(decode(&[&EVERY_KIND[..8], &[2, 0, 0, 0]].concat()), Err(Error::Newer(2))));
}

#[test]
fn lengths_are_checked_before_anything_is_allocated_for_them() {
    let huge = [&[253][..], &(1u64 << 60).to_le_bytes()].concat();
    assert!(matches!(decode(&[&EVERY_KIND[..12], &(MAX_BYTES + 1).to_le_bytes()].concat()), Err(Error::Oversized)));
    assert!(matches!(decode(&with_body(&[&[0][..], &huge].concat())), Err(Error::Oversized)));
    assert!(matches!(decode(&with_body(&[&[0, 1][..], &huge].concat())), Err(Error::Damaged(_))));
}

#[test]
fn references_that_lead_nowhere_are_refused() {
    let faults: [fn(&mut History); 7] = [
        |h| h.checkpoints[0].owner = 4,
        |h| h.messages[0].from = Some(4),
        |h| h.events[0].site = Some(1),
        |h| h.events[3].kind = Kind::Send { message: 3 },
        |h| h.events[2].kind = Kind::Spawn { child: 4 },
        |h| h.events[11].kind = Kind::Restore { since: Some(11), outcome: Outcome::Resumes },
        |h| h.events[10].kind = Kind::Commit { checkpoint: 0 },
    ];
    for (index, fault) in faults.iter().enumerate() {
        let mut history = every_kind();
        fault(&mut history);
        assert!(matches!(decode(&encode(&history).unwrap()), Err(Error::Damaged(_))), "fault {index}");
    }
    assert!(matches!(decode(&[EVERY_KIND, b"\n"].concat()), Err(Error::Damaged(_))));
}

#[test]
fn a_reader_never_finds_half_a_file() {
    let directory = scratch("atomic");
    let (path, mut long) = (directory.join("history"), every_kind());
    long.events.extend(vec![long.events[1].clone(); 5000]);
    write(&path, &long).unwrap();
    std::thread::scope(|scope| {
        let writers = [every_kind(), long.clone()].map(|history| {
            let path = &path;
            scope.spawn(move || (0..10).for_each(|_| write(path, &history).unwrap()))
        });
        while !writers.iter().all(|writer| writer.is_finished()) {
            assert!([21, 5021].contains(&read(&path).unwrap().events.len()));
        }
    });
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
}

#[test]
fn writing_follows_a_link_keeps_permissions_and_replaces_only_regular_files() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let directory = scratch("link");
    let (target, link) = (directory.join("target"), directory.join("link"));
    fs::write(&target, "old").unwrap();
    fs::set_permissions(&target, fs::Permissions::from_mode(0o600)).unwrap();
    symlink(&target, &link).unwrap();
    write(&link, &every_kind()).unwrap();
    assert_eq!(fs::read(&target).unwrap(), EVERY_KIND);
    assert_eq!(fs::metadata(&target).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(write(&directory, &every_kind()).unwrap_err().to_string(), "not a regular file");
}
