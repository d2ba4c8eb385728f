//! YAML events to a tree that keeps each scalar as typed, with its position.
//!
//! A serde reader stops at the first error and turns `1.10` into a number on the way through a
//! short form. Reading from this tree does neither.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle, ScanError, Span};

use crate::limits;

#[derive(Clone, Copy, Debug)]
pub struct Mark {
    pub line: usize,
    pub column: usize,
    pub width: usize,
}

#[derive(Clone, Debug)]
pub struct Value {
    pub at: Mark,
    pub kind: Kind,
}

#[derive(Clone, Debug)]
pub enum Kind {
    /// `plain` is false when it is quoted, and so can only be text.
    Scalar {
        text: Rc<str>,
        plain: bool,
    },
    List(Rc<[Value]>),
    Map(Rc<[Entry]>),
}

#[derive(Clone, Debug)]
pub struct Entry {
    pub key: Rc<str>,
    pub key_at: Mark,
    pub value: Value,
}

impl Value {
    pub fn plain(&self) -> Option<&str> {
        match &self.kind {
            Kind::Scalar { text, plain: true } => Some(text),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&str> {
        match &self.kind {
            Kind::Scalar { text, .. } => Some(text),
            _ => None,
        }
    }

    pub fn as_flag(&self) -> Option<bool> {
        match self.plain()?.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Some(true),
            "false" | "no" | "off" => Some(false),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.plain(), Some("" | "~" | "null" | "Null" | "NULL"))
    }
}

#[derive(Debug)]
pub struct Flaw {
    pub at: Mark,
    pub message: String,
}

/// What a revision has expanded to so far. Aliases share their value here but are copied by
/// whoever reads the tree, so each use counts in full.
#[derive(Clone, Copy, Default)]
pub struct Expansion {
    values: usize,
    bytes: usize,
}

impl Expansion {
    pub fn exceeded(self) -> bool {
        self.values > limits::VALUES || self.bytes > limits::EXPANDED_SIZE
    }
}

/// The documents up to the first syntax error, and all that is wrong with them as YAML.
pub fn parse(text: &str, expansion: &mut Expansion) -> (Vec<Value>, Vec<Flaw>) {
    let mut builder =
        Builder { events: Parser::new_from_str(text), anchors: HashMap::new(), expansion, flaws: Vec::new() };
    let mut documents = Vec::new();
    if let Err(flaw) = builder.documents(&mut documents) {
        builder.flaws.push(flaw);
    }
    (documents, builder.flaws)
}

struct Anchored {
    value: Value,
    size: Expansion,
}

struct Builder<'a, Events> {
    events: Events,
    anchors: HashMap<usize, Anchored>,
    expansion: &'a mut Expansion,
    flaws: Vec<Flaw>,
}

impl<'text, Events: Iterator<Item = Result<(Event<'text>, Span), ScanError>>> Builder<'_, Events> {
    fn documents(&mut self, documents: &mut Vec<Value>) -> Result<(), Flaw> {
        while let Some((event, at)) = self.next()? {
            if event.is_node() {
                documents.push(self.value(event, at, 0)?);
            }
        }
        Ok(())
    }

    fn next(&mut self) -> Result<Option<(Event<'text>, Mark)>, Flaw> {
        match self.events.next().transpose() {
            Ok(next) => Ok(next.map(|(event, span)| {
                (event, Mark { line: span.start.line(), column: span.start.col() + 1, width: span.len() })
            })),
            Err(error) => Err(Flaw {
                at: Mark { line: error.marker().line(), column: error.marker().col() + 1, width: 1 },
                message: format!("not valid YAML: {}", error.info()),
            }),
        }
    }

    fn value(&mut self, event: Event<'text>, at: Mark, depth: usize) -> Result<Value, Flaw> {
        if depth > limits::NESTING {
            return Err(Flaw { at, message: format!("nested more than {} levels deep", limits::NESTING) });
        }
        if let Some(id) = event.alias_id() {
            let Some(Anchored { value, size }) = self.anchors.get(&id) else {
                return Err(Flaw { at, message: "this alias is inside its own anchor".to_owned() });
            };
            let value = Value { at, kind: value.kind.clone() };
            self.charge(*size, at)?;
            return Ok(value);
        }
        let tag = event.tag();
        if let Some(tag) = tag.filter(|tag| tag.is_custom()) {
            let message = format!("`{}` is read as a YAML tag; quote a value that begins with `!`", tag.original());
            self.flaws.push(Flaw { at, message });
        }
        let tagged_text = tag.is_some_and(|tag| tag.is_yaml_core_schema_tag("str"));
        let before = *self.expansion;
        let bytes = event.scalar().map_or(0, |(text, _)| text.len());
        self.charge(Expansion { values: 1, bytes }, at)?;
        let kind = match &event {
            Event::Scalar { value, style, .. } => {
                let plain = matches!(style, ScalarStyle::Plain { .. });
                // The parser spells a missing value as `~`.
                let text = if plain && value == "~" && at.width == 0 { "" } else { value };
                Kind::Scalar { text: text.into(), plain: plain && !tagged_text }
            }
            Event::SequenceStart { .. } => Kind::List(self.children(depth)?.into()),
            _ => {
                let children = self.children(depth)?;
                Kind::Map(self.entries(&children).into())
            }
        };
        let value = Value { at, kind };
        if let Some(id) = event.anchor_id() {
            let size =
                Expansion { values: self.expansion.values - before.values, bytes: self.expansion.bytes - before.bytes };
            self.anchors.insert(id, Anchored { value: value.clone(), size });
        }
        Ok(value)
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Value>, Flaw> {
        let mut children = Vec::new();
        loop {
            match self.next()? {
                None | Some((Event::SequenceEnd { .. } | Event::MappingEnd { .. }, _)) => return Ok(children),
                Some((event, at)) if event.is_node() => children.push(self.value(event, at, depth + 1)?),
                Some(_) => {}
            }
        }
    }

    /// Pairs keys with values and applies `<<` merges, over which a mapping's own keys win.
    fn entries(&mut self, children: &[Value]) -> Vec<Entry> {
        let mut entries = Vec::new();
        let mut merged = Vec::new();
        let mut first_lines = HashMap::new();
        for [key, value] in children.as_chunks::<2>().0 {
            let Kind::Scalar { text, .. } = &key.kind else {
                let message = "a key must be text; quote a value that begins with `{` or `[`".to_owned();
                self.flaws.push(Flaw { at: key.at, message });
                continue;
            };
            if key.plain() == Some("<<") {
                self.merge(value, &mut merged);
            } else if let Some(line) = first_lines.get(text) {
                self.flaws.push(Flaw { at: key.at, message: format!("`{text}` is already set on line {line}") });
            } else {
                first_lines.insert(text.clone(), key.at.line);
                entries.push(Entry { key: text.clone(), key_at: key.at, value: value.clone() });
            }
        }
        let mut taken: HashSet<_> = first_lines.into_keys().collect();
        entries.extend(merged.into_iter().filter(|entry| taken.insert(entry.key.clone())));
        entries
    }

    fn merge(&mut self, value: &Value, merged: &mut Vec<Entry>) {
        let sources = match &value.kind {
            Kind::List(items) => items,
            _ => std::slice::from_ref(value),
        };
        for source in sources {
            match &source.kind {
                Kind::Map(entries) => merged.extend(entries.iter().cloned()),
                _ => self.flaws.push(Flaw { at: source.at, message: "`<<` merges mappings only".to_owned() }),
            }
        }
    }

    fn charge(&mut self, size: Expansion, at: Mark) -> Result<(), Flaw> {
        self.expansion.values += size.values;
        self.expansion.bytes += size.bytes;
        if self.expansion.exceeded() {
            let (values, megabytes) = (limits::VALUES, limits::EXPANDED_SIZE >> 20);
            let message = format!("with aliases expanded, the specs exceed {values} values or {megabytes}M of text");
            return Err(Flaw { at, message });
        }
        Ok(())
    }
}
