use crate::{fixture_path, scratch};
use rewind_history::{MAX_BYTES, MAX_ITEMS};
use std::ffi::OsStr;
use std::fs;
use std::process::Command;

/// The exit code, the output and the errors of the program, run with 128 MiB of address space.
fn view(arguments: &[&dyn AsRef<OsStr>]) -> (Option<i32>, String, String) {
    let mut command = Command::new("sh");
    command.args(["-c", r#"ulimit -v 131072; exec "$@""#, "sh", env!("CARGO_BIN_EXE_rewind-view")]);
    let output = command.args(arguments.iter().map(|argument| argument.as_ref())).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code(), text(output.stdout), text(output.stderr))
}

#[test]
fn the_format_is_the_one_asked_for_or_that_of_the_extension_or_text() {
    let (input, output) = (fixture_path("example2"), scratch("formats").join("out.svg"));
    assert!(view(&[&input]).1.starts_with("τ1: rolled back by its owner\n"));
    assert!(view(&[&input, &"--format", &"mermaid"]).1.starts_with("sequenceDiagram\n"));
    assert_eq!(view(&[&input, &"-o", &output]), (Some(0), String::new(), String::new()));
    assert!(fs::read_to_string(&output).unwrap().starts_with("<svg "));
    view(&[&input, &"--format", &"html", &"-o", &output]);
    assert!(fs::read_to_string(&output).unwrap().starts_with("<!DOCTYPE html>"));
    assert_eq!(view(&[&input, &"--format", &"pdf"]).0, Some(2));
}

#[test]
fn bad_files_are_refused_in_words_and_under_a_memory_cap_and_leave_the_output_alone() {
    let directory = scratch("refusals");
    let (input, output) = (directory.join("in"), directory.join("out"));
    let good = fs::read(fixture_path("example2")).unwrap();
    let header = |length: u64| [&good[..12], &length.to_le_bytes()].concat();
    let too_many = [&[0, 252][..], &(MAX_ITEMS as u32 + 1).to_le_bytes()].concat();
    let cases = [
        (good.clone(), 100, "cut short"),
        (header(MAX_BYTES), 20, "cut short"),
        (b"%PDF-1.7".into(), 8 << 30, "not a Rewind history"),
        ([&good[..8], &[7, 0, 0, 0]].concat(), 100, "a version 7 history"),
        (header(8 << 30), 20 + (8 << 30), "too large"),
        ([header(MAX_BYTES), too_many].concat(), 20 + MAX_BYTES, "too large"),
        (good.clone(), 8 << 30, "bytes after its end"),
    ];
    fs::write(&output, "kept").unwrap();
    for (start, length, complaint) in cases {
        fs::write(&input, start).unwrap();
        fs::File::options().write(true).open(&input).unwrap().set_len(length).unwrap();
        let (code, _, errors) = view(&[&input, &"-o", &output]);
        assert!(code == Some(1) && errors.contains(complaint), "{complaint}: {code:?} {errors}");
    }
    fs::remove_file(&input).unwrap();
    assert!(view(&[&input]).2.contains("in: No such file"));
    assert_eq!(fs::read_to_string(&output).unwrap(), "kept");
}

#[test]
fn the_history_is_not_overwritten_by_its_own_picture() {
    let path = scratch("same").join("history");
    fs::copy(fixture_path("example2"), &path).unwrap();
    assert_eq!(view(&[&path, &"-o", &path]).0, Some(1));
    assert_eq!(fs::read(path).unwrap(), fs::read(fixture_path("example2")).unwrap());
}
