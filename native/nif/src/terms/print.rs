//! Terms as text, in time and space that do not depend on their size.
//!
//! The emulator's own printer has no limit, so it is used only for terms without parts.

use crate::vm::tuple_fields;
use rustler::{Binary, Encoder, MapIterator, Term};

/// The most bytes that a rendering has, besides its closing brackets and the ellipsis.
const LIMIT: usize = 240;
const DEPTH: usize = 12;

pub fn term(term: Term<'_>) -> String {
    print(term, false)
}

/// With `discreet`, only the term's tag is shown.
pub fn print(term: Term<'_>, discreet: bool) -> String {
    let tag = tuple_fields(term).and_then(|mut elements| elements.next()).filter(|tag| tag.is_atom());
    let mut printer = Printer { text: String::new(), cut: false };
    match tag {
        _ if !discreet || term.is_atom() => printer.term(term, 0),
        Some(tag) => printer.push(&format!("{{{tag:?},…}}")),
        None => printer.push("…"),
    }
    printer.text
}

/// The elements of a tuple of exactly this size.
pub fn tuple<const N: usize>(term: Term<'_>) -> Option<[Term<'_>; N]> {
    tuple_fields(term).filter(|elements| elements.len() == N)?.collect::<Vec<_>>().try_into().ok()
}

pub fn is_atom(term: Term<'_>, names: &[&str]) -> bool {
    term.is_atom() && term.atom_to_string().is_ok_and(|name| names.contains(&name.as_str()))
}

fn cells(mut list: Term<'_>) -> impl Iterator<Item = (Term<'_>, Term<'_>)> {
    std::iter::from_fn(move || list.list_get_cell().ok().inspect(|(_, tail)| list = *tail))
}

fn is_printable(c: char) -> bool {
    !c.is_control() || matches!(c, '\n' | '\r' | '\t')
}

/// As `io_lib` does, this takes only Latin-1 lists for strings.
fn string(list: Term<'_>) -> Option<String> {
    let character = |(head, tail): (Term<'_>, Term<'_>)| {
        let c = char::from(head.decode::<u8>().ok()?);
        (is_printable(c) && tail.is_list()).then_some(c)
    };
    cells(list).take(LIMIT + 1).map(character).collect::<Option<String>>().filter(|text| !text.is_empty())
}

/// A stack frame or a failed call, whose arguments would show a state or a request.
fn call(term: Term<'_>) -> Option<String> {
    let is_location = |list: Term<'_>| {
        let key = cells(list).next().and_then(|(entry, _)| tuple::<2>(entry));
        list.is_empty_list() || key.is_some_and(|[key, _]| is_atom(key, &["file", "line", "error_info"]))
    };
    let frame = tuple::<4>(term).filter(|[.., location]| is_location(*location)).map(|[m, f, a, _]| [m, f, a]);
    let client = || tuple::<3>(term).filter(|[m, ..]| is_atom(*m, &["gen_server", "gen_statem", "Elixir.GenServer"]));
    let [module, function, arguments] = frame.or_else(client).filter(|[m, f, _]| m.is_atom() && f.is_atom())?;
    let arity = if arguments.is_list() { cells(arguments).take(256).count() } else { arguments.decode().ok()? };
    Some(format!("{module:?}:{function:?}/{arity}"))
}

struct Printer {
    text: String,
    cut: bool,
}

impl Printer {
    fn push(&mut self, part: &str) {
        let fits = part.floor_char_boundary(LIMIT.saturating_sub(self.text.len()));
        if !self.cut {
            self.cut = fits < part.len();
            self.text.extend([&part[..fits], if self.cut { "…" } else { "" }]);
        }
    }

    fn quote(&mut self, open: &str, text: &str, close: &str) {
        let escaped = [("\\", "\\\\"), ("\"", "\\\""), ("\n", "\\n"), ("\r", "\\r"), ("\t", "\\t")];
        let text = escaped.iter().fold(text.to_owned(), |text, (plain, escaped)| text.replace(plain, escaped));
        self.enclose(open, close, |printer| printer.push(&text));
    }

    fn enclose(&mut self, open: &str, close: &str, inside: impl FnOnce(&mut Self)) {
        self.push(open);
        if !self.cut {
            inside(self);
            self.text += close;
        }
    }

    fn each<Item>(&mut self, items: impl Iterator<Item = Item>, mut print: impl FnMut(&mut Self, Item)) {
        for (position, item) in items.enumerate() {
            self.push(if position == 0 { "" } else { "," });
            if self.cut {
                break;
            }
            print(self, item);
        }
    }

    fn term(&mut self, term: Term<'_>, depth: usize) {
        let (env, depth) = (term.get_env(), depth + 1);
        if depth > DEPTH {
            self.push("…");
        } else if let Some(call) = call(term) {
            self.push(&call);
        } else if let Some(elements) = tuple_fields(term) {
            self.enclose("{", "}", |p| p.each(elements, |p, element| p.term(element, depth)));
        } else if let Some(text) = string(term) {
            self.quote("\"", &text, "\"");
        } else if term.is_list() {
            self.enclose("[", "]", |p| p.each(cells(term), |p, cell| p.cell(cell, depth)));
        } else if let Some(entries) = MapIterator::new(term) {
            self.enclose("#{", "}", |p| p.each(entries, |p, entry| p.entry(entry, depth)));
        } else if let Ok(binary) = Binary::from_term(term) {
            self.binary(&binary);
        } else if let Ok(float) = term.decode::<f64>().map(|float| format!("{float:?}"))
            && term.is_float()
        {
            self.push(&float);
        } else if term.is_number() && !((-1e60).encode(env) < term && term < 1e60.encode(env)) {
            self.push("#Bignum");
        } else if term.is_number()
            || term.is_atom()
            || term.is_pid()
            || term.is_ref()
            || term.is_port()
            || term.is_fun()
        {
            self.push(&format!("{term:?}"));
        } else if term < Term::list_new_empty(env) {
            // Only its place in the order of terms tells a native record from a bitstring.
            self.push("#Record");
        } else {
            self.push("#Bitstring");
        }
    }

    fn cell(&mut self, (head, tail): (Term<'_>, Term<'_>), depth: usize) {
        self.term(head, depth);
        if !tail.is_list() {
            self.push("|");
            self.term(tail, depth);
        }
    }

    fn entry(&mut self, (key, value): (Term<'_>, Term<'_>), depth: usize) {
        self.term(key, depth);
        self.push(" => ");
        self.term(value, depth);
    }

    fn binary(&mut self, bytes: &[u8]) {
        // A character that this cuts in two is beyond the limit.
        let start = &bytes[..bytes.len().min(LIMIT + 4)];
        let text = start.utf8_chunks().next().map(|chunk| chunk.valid());
        match text.filter(|text| (text.len() == bytes.len() || text.len() > LIMIT) && text.chars().all(is_printable)) {
            Some(text) => self.quote("<<\"", text, "\">>"),
            None => self.enclose("<<", ">>", |p| p.each(start.iter(), |p, byte| p.push(&byte.to_string()))),
        }
    }
}
