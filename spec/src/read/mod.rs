//! From a file to the documents in it. Reading carries on past a problem, to find the others.

mod app;
mod build;
mod contact;
mod field;
mod front;
mod guards;
mod health;
mod job;
mod names;
mod node;
mod overriding;
mod placing;
mod route;
mod rules;
mod source;
mod steps;
mod variables;

pub use field::closest;
use field::{Field, Mapping, Reader};

use crate::placement::{Declaration, Declared};
use crate::yaml::{self, Expansion};
use crate::{Node, Problem};

const VERSION: u32 = 1;

/// A file that is text, with the documents in it.
pub struct Parsed<'a> {
    reader: Reader<'a>,
    documents: Vec<(Kind, yaml::Value)>,
}

impl<'a> Parsed<'a> {
    /// Reads its Node documents at once, as the others depend on their labels.
    pub fn new(path: &'a str, text: &'a str, expansion: &mut Expansion, declared: &mut Declared) -> Self {
        let (reader, mut documents) = (Reader::new(path, text), Vec::new());
        let (values, flaws) = yaml::parse(text, expansion);
        declared.incomplete |= !flaws.is_empty();
        flaws.into_iter().for_each(|flaw| reader.report_flaw(flaw));
        for value in values.into_iter().filter(|value| !value.is_null()) {
            let read = Field::root(&reader, &value).mapping(|keys| sort(keys, declared));
            declared.incomplete |= read.is_none();
            documents.extend(read.flatten().map(|kind| (kind, value)));
        }
        Self { reader, documents }
    }

    pub fn read_the_rest(self, nodes: &[Node], declared: &mut Declared) -> Vec<Problem> {
        for (kind, value) in &self.documents {
            let document = Field::root(&self.reader, value);
            guards::survey(&document, &mut declared.guard_keys);
            let placement = placing::read(&document, nodes, |keys| match kind {
                Kind::Job => job::read(keys).map(Declaration::Job),
                _ => app::read(keys).map(Box::new).map(Declaration::App),
            });
            declared.incomplete |= placement.is_none();
            declared.placements.extend(placement);
        }
        self.reader.into_problems()
    }
}

/// Returns the kind of a document that has yet to be read.
fn sort(keys: &Mapping, declared: &mut Declared) -> Option<Option<Kind>> {
    if keys.only_extensions() {
        return Some(None);
    }
    match version(keys).and_then(|()| kind(keys)) {
        Some(Kind::Node) => node::read(keys).map(|node| declared.nodes.push(node)).map(|()| None),
        // Without a known version and kind there is no telling which other keys are wrong.
        kind => {
            keys.accept_rest();
            kind.map(Some)
        }
    }
}

#[derive(Clone, Copy)]
enum Kind {
    App,
    Job,
    Node,
}

fn kind(keys: &Mapping) -> Option<Kind> {
    keys.get("kind")
        .map_or(Some(Kind::App), |kind| kind.choice(&[("App", Kind::App), ("Job", Kind::Job), ("Node", Kind::Node)]))
}

fn version(keys: &Mapping) -> Option<()> {
    let Some(field) = keys.get("version") else { return Some(()) };
    match field.number(1..=u32::MAX)? {
        VERSION => Some(()),
        newer => field.refuse_with(
            format!("this spec is version {newer}, and this reconciler reads version {VERSION}"),
            "upgrade reconciler",
        ),
    }
}
