//! What a history shows of the terms that have a meaning to Rewind or to OTP.

use super::print::{self, is_atom, print, tuple};
use rewind_core::{Aspect, Route, Site};
use rustler::{Atom, Term};

/// What a history may want to show of a term that will be out of the library's reach.
#[derive(Default)]
pub struct Preview(Vec<(Aspect, String)>);

impl Preview {
    pub fn of(term: Term<'_>) -> Self {
        let posts = [false, true].map(|discreet| Aspect::Post { route: Route::Direct, discreet });
        let others = [Aspect::HeldMessage, Aspect::HeldDestination, Aspect::Reason, Aspect::Action];
        let shown = posts.into_iter().chain(others).map(|aspect| (aspect, render(term, aspect)));
        Preview(shown.chain([(Aspect::Label, print::term(term))]).collect())
    }

    pub fn get(&self, aspect: Aspect) -> String {
        let aspect = match aspect {
            Aspect::Post { route: Route::Alias, .. } => Aspect::HeldMessage,
            Aspect::Post { discreet, .. } => Aspect::Post { route: Route::Direct, discreet },
            other => other,
        };
        self.0.iter().find(|(shown, _)| *shown == aspect).map_or("…", |(_, text)| text).to_owned()
    }
}

pub fn render(term: Term<'_>, aspect: Aspect) -> String {
    let [first, second] = tuple(term).unwrap_or([term; 2]);
    match aspect {
        Aspect::Label if is_atom(second, &["undefined"]) => String::new(),
        Aspect::Label => print::term(second),
        Aspect::Post { route: Route::Alias, .. } | Aspect::HeldMessage => message(second, false),
        Aspect::Post { discreet, .. } => message(term, discreet),
        Aspect::HeldDestination => print::term(first),
        Aspect::Reason => reason(term),
        Aspect::Action => {
            let key = Atom::from_str(term.get_env(), "action");
            print::term(key.and_then(|key| term.map_get(key)).unwrap_or(term))
        }
    }
}

/// A call, a cast or a reply is shown without its envelope.
pub fn message(term: Term<'_>, discreet: bool) -> String {
    let is_alias =
        |tag: Term<'_>| tag.list_get_cell().is_ok_and(|(head, tail)| is_atom(head, &["alias"]) && tail.is_ref());
    match (tuple(term), tuple(term)) {
        (Some([label, _, request]), _) if is_atom(label, &["$gen_call"]) => {
            format!("call {}", print(request, discreet))
        }
        (_, Some([label, request])) if is_atom(label, &["$gen_cast"]) => format!("cast {}", print(request, discreet)),
        (_, Some([tag, reply])) if tag.is_ref() || is_alias(tag) => format!("reply {}", print(reply, discreet)),
        _ => print(term, discreet),
    }
}

/// An exit reason without the stack trace or the failed call that OTP has added to it.
fn reason(term: Term<'_>) -> String {
    let is_addition = |term: Term<'_>| {
        let frame = term.list_get_cell().ok().and_then(|(frame, _)| tuple::<4>(frame));
        frame.is_some() || tuple(term).is_some_and(|[m, f, a]| m.is_atom() && f.is_atom() && a.is_list())
    };
    let inner = |term: &Term<'_>| tuple::<2>(*term).is_some_and(|[_, addition]| is_addition(addition));
    let layers =
        std::iter::successors(Some(term), |term| tuple(*term).filter(|_| inner(term)).map(|[reason, _]| reason));
    print::term(layers.take(16).last().unwrap_or(term))
}

/// `{ok, Value}` or `{Class, Reason, Stacktrace}`.
pub fn outcome(term: Term<'_>) -> String {
    match (tuple(term), tuple(term)) {
        (Some([class, why, _]), _) => format!("{}:{}", print::term(class), reason(why)),
        (_, Some([_, value])) => print::term(value),
        _ => String::new(),
    }
}

pub fn name(term: Term<'_>) -> String {
    let name = print::term(term);
    name.trim_matches('\'').trim_start_matches("Elixir.").to_owned()
}

pub fn site(term: Term<'_>) -> Option<Site> {
    let [module, function, arity, line] = tuple(term)?;
    Some(Site {
        module: name(module),
        function: name(function),
        arity: arity.decode().unwrap_or(0),
        line: line.decode().unwrap_or(0),
    })
}
