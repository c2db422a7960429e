//! The page in headless Chromium: `chromium` on the PATH, or what `CHROMIUM` names.

use crate::{MARKUP, all_saying, fixture, scratch};
use rewind_history::{Event, History, Kind, Message};
use rewind_view::{Format, render};
use serde_json::{Value, json};
use std::os::unix::fs::MetadataExt;
use std::process::Command;

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --window-size=1400,900 --dump-dom";

fn browse(name: &str, history: History, scenario: &str) -> Value {
    let directory = scratch(name);
    let (page, driver) = (directory.join("page.html"), include_str!("driver.js"));
    let html = render(history, Format::Html);
    std::fs::write(&page, format!("{html}<script>{driver}report(() => {{ {scenario} }});</script>")).unwrap();
    let is_root = page.metadata().unwrap().uid() == 0;
    let output = Command::new("timeout")
        .arg("200")
        .arg(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()))
        .args(FLAGS.split(' '))
        .args(is_root.then_some("--no-sandbox"))
        .arg(format!("--user-data-dir={}", directory.join("profile").display()))
        .arg(&page)
        .output()
        .unwrap();
    let dom = String::from_utf8_lossy(&output.stdout);
    let report = dom.split_once("<html lang=\"en\">[[").and_then(|(_, rest)| rest.split_once("]]"));
    let (report, _) = report.unwrap_or_else(|| panic!("the page failed: {}", String::from_utf8_lossy(&output.stderr)));
    let mut parts = report.split('%');
    let mut bytes = Vec::from(parts.next().unwrap());
    for (code, rest) in parts.map(|part| part.split_at(2)) {
        bytes.push(u8::from_str_radix(code, 16).unwrap());
        bytes.extend(rest.bytes());
    }
    serde_json::from_slice(&bytes).unwrap()
}

#[test]
fn example_2_steps_both_ways_and_shows_what_undoing_an_event_would_undo() {
    let scenario = r#"
        const seen = { atEnd: cards() };
        press("ArrowLeft");
        seen.beforeRollback = [position(), cards()];
        press("Home");
        press("ArrowRight", 4);
        seen.sent = [position(), cards(), all(".future").length];
        press("ArrowRight", 1, true);
        seen.nextOfP1 = position();
        click(6);
        seen.fromV4 = lit();
        click(9);
        seen.fromV6 = [lit(), texts(".reach")];
        press("Escape");
        seen.cleared = lit();
        press("r");
        press("Enter");
        seen.rollback = [position(), lit().length];
        return seen;"#;
    let expected = json!({
        "atEnd": ["p1 | stable", "p2 | stable | pending: v4", "p3 | stable"],
        "beforeRollback": ["14 of 19", ["p1 | active {τ1}", "p2 | active {τ1}", "p3 | active {τ1}"]],
        "sent": ["4 of 19", ["p1 | active {τ1,τ2}", "p2 | stable | pending: v3 | pending: v5", "p3 | stable"], 15],
        "nextOfP1": "13 of 19",
        "fromV4": [6, 7, 8, 9, 10, 11, 12, 13, 14],
        "fromV6": [[9, 10, 11, 12, 13, 14], ["Undoing event 9 undoes 6 events in 3 processes."]],
        "cleared": [],
        "rollback": ["19 of 19", 14],
    });
    assert_eq!(browse("example2", fixture("example2"), scenario), expected);
}

#[test]
fn going_back_passes_through_the_same_states_and_a_later_attempt_depends_on_no_earlier_one() {
    let scenario = r#"
        const walk = (key) => Array.from({ length: 31 }, () => { const now = [position(), cards()]; press(key); return now; });
        const backwards = walk("ArrowLeft").reverse();
        const forwards = walk("ArrowRight");
        const alice = forwards.map(([, cards]) => cards[1].match(/state ([^|]*)/)?.[1].trim());
        click(3);
        return [JSON.stringify(forwards) === JSON.stringify(backwards), forwards[30][0], [...new Set(alice)], lit()];"#;
    let expected = json!([true, "36 of 36", [null, "50", "(not recorded)", "100", "20"], [3, 10, 11, 12, 13]]);
    assert_eq!(browse("rerun", fixture("rerun"), scenario), expected);
}

#[test]
fn markup_stays_text_at_every_step() {
    let scenario = r##"
        let injected = 0;
        press("Home");
        for (let n = 0; n < 21; n++) { press("ArrowRight"); press("Enter"); injected += all("b, #x").length; }
        const shows = (selector) => texts(selector).some((text) => text.includes("<\/script><\/title><b"));
        return [position(), injected, ["#summary", ".card h2", ".card .state", "#canvas text", "#headings text"].map(shows)];"##;
    assert_eq!(browse("markup", all_saying(MARKUP), scenario), json!(["21 of 21", 0, [true, true, true, true, true]]));
}

#[test]
fn with_10_000_events_only_those_in_view_are_drawn() {
    let mut history = fixture("example2");
    history.events.truncate(1);
    history.messages.clear();
    for message in 0..5_000 {
        let (from, to) = (message % 3, (message + 1) % 3);
        history.messages.push(Message { from: Some(from), to, text: format!("m{message}"), held: false });
        let receive = Kind::Receive { message, forced: false, state: None };
        history.events.extend([(from, Kind::Send { message }), (to, receive)].map(|(process, kind)| Event {
            process,
            site: None,
            kind,
        }));
    }
    let scenario = r##"
        const shows = (text) => texts("#canvas text").includes(text);
        const atEnd = [shows("m4999"), shows("m0")];
        press("Home");
        press("PageDown", 40);
        press("Enter");
        return [atEnd, position(), shows("m499"), texts(".reach"), all("#canvas .event").length < 150];"##;
    let reach = ["Undoing event 1000 undoes 9002 events in 3 processes."];
    assert_eq!(browse("large", history, scenario), json!([[true, false], "1000 of 10001", true, reach, true]));
}
