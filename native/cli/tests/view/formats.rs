use crate::{FORMATS, MARKUP, all_saying, fixture};
use rewind_history::History;
use rewind_view::{Format, render};
use serde_json::{Value, json};

fn json_of(history: History) -> Value {
    serde_json::from_str(&render(history, Format::Json)).unwrap()
}

fn column(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

#[test]
fn in_example_2_only_v4_survives() {
    let timeline = json_of(fixture("example2"));
    let messages = timeline["messages"].as_array().unwrap();
    let with =
        |status: &str| -> Vec<_> { messages.iter().filter(|m| m["status"] == status).map(|m| &m["text"]).collect() };
    assert_eq!(with("redelivered"), ["v4"]);
    assert_eq!(with("withdrawn"), ["v3", "v5", "v6", "v7", "v8"]);
}

#[test]
fn the_active_checkpoints_of_example_2_are_the_papers() {
    let (none, one, both) = (json!([]), json!([0]), json!([0, 1]));
    let expected =
        [[&one; 2], [&both; 2], [&one; 2]].concat().into_iter().chain([&both; 7]).chain([&one; 2]).chain([&none; 4]);
    assert_eq!(column(&json_of(fixture("example2"))["events"], "active"), expected.cloned().collect::<Value>());
}

#[test]
fn text_shows_every_kind_of_event() {
    assert_eq!(render(fixture("every_kind"), Format::Text), include_str!("every_kind.txt"));
}

#[test]
fn mermaid_shades_what_was_undone_and_crosses_out_what_was_never_received() {
    let mut history = fixture("example2");
    history.events.remove(12);

    let chart = render(history, Format::Mermaid);
    let lines: Vec<_> = chart.lines().map(str::trim).collect();
    let shaded = lines.iter().skip_while(|line| !line.starts_with("rect")).take_while(|line| **line != "end");
    let arrows: Vec<_> =
        shaded.filter(|line| line.starts_with('p')).map(|line| line.split(" #").next().unwrap()).collect();
    let expected = [
        "p0->>p1: (undone) v3 (forced checkpoint)",
        "p0->>p1: (undone) v5 (forced checkpoint)",
        "p1->>p2: (undone) v6 (forced checkpoint)",
        "p2->>p1: (undone) v7",
        "p1--xp0: (undone) v8",
    ];
    assert_eq!(arrows, expected);
}

#[test]
fn the_svg_marks_exactly_the_undone_events() {
    let svg = render(fixture("rerun"), Format::Svg);
    let document = roxmltree::Document::parse(&svg).unwrap();
    let undone = document.descendants().filter(|node| node.attribute("class") == Some("event undone"));
    let undone: Vec<usize> = undone.map(|node| node.attribute("data-event").unwrap().parse().unwrap()).collect();
    assert_eq!(undone, [0, 1, 2, 3, 4, 5, 6, 7, 9, 10, 11, 12, 16]);
}

#[test]
fn no_format_passes_on_a_control_character() {
    for format in FORMATS {
        let (marked, plain) = (render(all_saying(MARKUP), format), render(all_saying("a"), format));
        assert!(!marked.contains(['\u{1b}', '\u{202e}']), "{format:?}");
        assert_eq!(marked.lines().count(), plain.lines().count(), "{format:?}");
    }
}

#[test]
fn markup_stays_text_in_svg_json_and_mermaid() {
    let shown = MARKUP.replace('\n', r"\x{A}").replace('\u{1b}', r"\x{1B}").replace('\u{202e}', r"\x{202E}");
    assert_eq!(json_of(all_saying(MARKUP))["messages"][0]["text"], shown);

    let svg = render(all_saying(MARKUP), Format::Svg);
    let document = roxmltree::Document::parse(&svg).unwrap();
    assert!(!document.descendants().any(|node| node.has_tag_name("b") || node.is_comment()));
    assert!(document.descendants().any(|node| node.text().is_some_and(|text| text == format!("state {shown}"))));

    for line in render(all_saying(MARKUP), Format::Mermaid).lines() {
        let text = line.split_once(": ").or(line.split_once(" as ")).map_or("", |(_, text)| text);
        let mut parts = text.split('#');
        let uncoded = parts.next().into_iter().chain(parts.map(|part| part.split_once(';').unwrap().1));
        assert!(!uncoded.collect::<String>().contains(['<', '>', ';', '%', '`', '"', '&', ':']), "{line}");
    }
}
