//! Typed access to the YAML tree. A method that returns `None` has reported why.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use crate::yaml::{Entry, Flaw, Kind, Mark, Value};
use crate::{Command, Place, Problem, limits, parse_duration};

/// One file, and the problems found in it.
pub struct Reader<'a> {
    path: &'a str,
    lines: Vec<&'a str>,
    problems: RefCell<Vec<Problem>>,
    private_lines: RefCell<Vec<usize>>,
}

impl<'a> Reader<'a> {
    pub fn new(path: &'a str, text: &'a str) -> Self {
        Self { path, lines: text.lines().collect(), problems: RefCell::default(), private_lines: RefCell::default() }
    }

    pub fn into_problems(self) -> Vec<Problem> {
        let (mut problems, private) = (self.problems.into_inner(), self.private_lines.into_inner());
        for Problem { place, .. } in problems.iter_mut().filter(|problem| private.contains(&problem.place.line)) {
            *place = Place::bare(self.path, place.line, place.column);
        }
        problems
    }

    pub fn report_flaw(&self, flaw: Flaw) {
        let tabbed = self.line(flaw.at).is_some_and(|line| line.trim_start_matches(' ').starts_with('\t'));
        self.report(flaw.at, flaw.message, tabbed.then(|| "indent with spaces, not tabs".to_owned()));
    }

    fn report(&self, at: Mark, message: String, help: Option<String>) {
        // It comes with text copied from a web page, and cannot be seen in the excerpt.
        let pasted = self
            .line(at)
            .is_some_and(|line| line.trim_start_matches([' ', '-']).starts_with('\u{a0}') || line.contains(":\u{a0}"));
        let help = pasted.then(|| "this line has a no-break space; type a plain one in its place".to_owned()).or(help);
        let mut problems = self.problems.borrow_mut();
        let problem = Problem { help, ..Problem::new(self.place(at), message) };
        // Each variant of a document repeats the mistakes that they share.
        if problems.len() < limits::PROBLEMS && !problems.contains(&problem) {
            problems.push(problem);
        }
    }

    fn line(&self, at: Mark) -> Option<&'a str> {
        self.lines.get(at.line.checked_sub(1)?).copied()
    }

    fn place(&self, at: Mark) -> Place {
        let place = Place::bare(self.path, at.line, at.column);
        match self.line(at) {
            Some(line) => place.quoting(line, at.width),
            None => place,
        }
    }
}

/// A value, and the keys that lead to it.
#[derive(Clone)]
pub struct Field<'a> {
    pub reader: &'a Reader<'a>,
    pub value: &'a Value,
    path: String,
}

impl<'a> Field<'a> {
    pub fn root(reader: &'a Reader<'a>, value: &'a Value) -> Self {
        Self { reader, value, path: String::new() }
    }

    pub fn place(&self) -> Place {
        self.reader.place(self.value.at)
    }

    pub fn refuse<T>(&self, message: impl Display) -> Option<T> {
        self.reader.report(self.value.at, self.within(message), None);
        None
    }

    pub fn refuse_with<T>(&self, message: impl Display, help: impl Into<String>) -> Option<T> {
        self.reader.report(self.value.at, self.within(message), Some(help.into()));
        None
    }

    /// No problem of the file then shows this value's line.
    pub fn refuse_unquoted<T>(&self, message: impl Display, help: &str) -> Option<T> {
        self.reader.private_lines.borrow_mut().push(self.value.at.line);
        self.refuse_with(message, help)
    }

    pub fn is_empty(&self) -> bool {
        match &self.value.kind {
            Kind::List(items) => items.is_empty(),
            Kind::Map(entries) => entries.is_empty(),
            Kind::Scalar { text, .. } => text.is_empty(),
        }
    }

    pub fn is_list(&self) -> bool {
        matches!(self.value.kind, Kind::List(_))
    }

    pub fn is_mapping(&self) -> bool {
        matches!(self.value.kind, Kind::Map(_))
    }

    /// The value as a boolean, for keys that take one among other forms.
    pub fn as_flag(&self) -> Option<bool> {
        self.value.as_flag()
    }

    pub fn flag(&self) -> Option<bool> {
        self.as_flag().or_else(|| self.expected("true or false"))
    }

    pub fn text(&self) -> Option<&'a str> {
        match &self.value.kind {
            Kind::Scalar { text, .. } if text.contains('\0') => self.refuse("text cannot hold a NUL character"),
            Kind::Scalar { text, .. } => Some(text),
            _ => self.expected("text"),
        }
    }

    pub fn parse<T>(&self, parser: impl FnOnce(&'a str) -> Result<T, String>) -> Option<T> {
        parser(self.text()?).map_or_else(|message| self.refuse(message), Some)
    }

    pub fn number<T: FromStr + PartialOrd + Display>(&self, range: RangeInclusive<T>) -> Option<T> {
        let number = self.text()?.parse().ok().filter(|number| range.contains(number));
        number.or_else(|| self.expected(&format!("a whole number from {} to {}", range.start(), range.end())))
    }

    pub fn duration(&self) -> Option<Duration> {
        self.parse(parse_duration)
    }

    pub fn positive_duration(&self) -> Option<Duration> {
        Some(self.duration()?).filter(|duration| !duration.is_zero()).or_else(|| self.refuse("must be more than zero"))
    }

    pub fn choice<T: Copy>(&self, options: &[(&str, T)]) -> Option<T> {
        let text = self.text()?;
        if let Some((_, value)) = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
            return Some(*value);
        }
        let names: Vec<_> = options.iter().map(|(name, _)| *name).collect();
        let message = format!("expected one of {}, found `{text}`", names.join(", "));
        match closest(text, names) {
            Some(name) => self.refuse_with(message, format!("did you mean `{name}`?")),
            None => self.refuse(message),
        }
    }

    pub fn command(&self) -> Option<Command> {
        let command = match &self.value.kind {
            Kind::Scalar { .. } => Command::Shell(self.text()?.to_owned()),
            Kind::List(_) => {
                let words: Vec<_> = self.items().iter().map(|word| word.text().map(str::to_owned)).collect();
                Command::Direct(words.into_iter().collect::<Option<_>>()?)
            }
            Kind::Map(_) => {
                let help = "quote a command that holds `: ` or begins with `{`";
                return self.refuse_with("expected a command, as text or a list, found a mapping", help);
            }
        };
        if command.to_string().trim().is_empty() { self.refuse("the command is empty") } else { Some(command) }
    }

    /// Every encrypted value in it.
    pub fn secrets(&self) -> Vec<(crate::Secret, Place)> {
        match &self.value.kind {
            Kind::Scalar { text, .. } => {
                crate::Secret::parse(text).map(|secret| (secret, self.place())).into_iter().collect()
            }
            Kind::List(_) => self.items().iter().flat_map(Self::secrets).collect(),
            Kind::Map(entries) => {
                let is_used = |entry: &&Entry| {
                    !self.path.is_empty() || !entry.key.starts_with("x-") && &*entry.key != "overrides"
                };
                entries.iter().filter(is_used).flat_map(|entry| self.child(entry).secrets()).collect()
            }
        }
    }

    /// The value of a key of a mapping, even if it is null. It reports nothing.
    pub fn entry(&self, key: &str) -> Option<Self> {
        self.find_entry(key).map(|entry| self.child(entry))
    }

    pub fn place_of_key(&self, key: &str) -> Option<Place> {
        self.find_entry(key).map(|entry| self.reader.place(entry.key_at))
    }

    fn find_entry(&self, key: &str) -> Option<&'a Entry> {
        let Kind::Map(entries) = &self.value.kind else { return None };
        entries.iter().find(|entry| &*entry.key == key)
    }

    /// The items of a list. A lone value stands for a list of one.
    pub fn items(&self) -> Vec<Self> {
        match &self.value.kind {
            Kind::List(items) => items.iter().map(|value| Self { value, ..self.clone() }).collect(),
            _ => vec![self.clone()],
        }
    }

    /// Paths inside a folder, of which none is the folder itself or lies in another.
    pub fn paths(&self, taken: &[String]) -> Vec<String> {
        let mut paths = taken.to_vec();
        for item in self.items() {
            let path = item.parse(|text| {
                let path = super::names::inner_path(text)?;
                let nested = |a: &str, b: &str| std::path::Path::new(a).starts_with(b);
                match paths.iter().find(|other| nested(&path, other) || nested(other, &path)) {
                    _ if path.is_empty() => {
                        Err("name a path inside the working folder, not the folder itself".to_owned())
                    }
                    Some(other) => Err(format!("`{path}` overlaps with `{other}`")),
                    None => Ok(path),
                }
            });
            paths.extend(path);
        }
        paths.split_off(taken.len())
    }

    /// A mapping whose keys the user chooses.
    pub fn table<T>(
        &self,
        check_key: impl Fn(&str) -> Result<(), String>,
        read: impl Fn(Self) -> Option<T>,
    ) -> Option<BTreeMap<String, T>> {
        let mut table = BTreeMap::new();
        for entry in self.entries()? {
            if let Err(message) = check_key(&entry.key) {
                self.reader.report(entry.key_at, self.within(message), None);
            }
            table.extend(read(self.child(entry)).map(|value| (entry.key.to_string(), value)));
        }
        Some(table)
    }

    /// A mapping with fixed keys. Those that `read` never asks for are reported as unknown.
    pub fn mapping<T>(&self, read: impl FnOnce(&Mapping<'a>) -> Option<T>) -> Option<T> {
        let mapping = Mapping {
            field: self.clone(),
            entries: self.entries()?,
            known: RefCell::default(),
            rest_accepted: Cell::new(false),
        };
        let result = read(&mapping);
        mapping.report_unknown();
        result
    }

    fn entries(&self) -> Option<&'a [Entry]> {
        match &self.value.kind {
            Kind::Map(entries) => Some(entries),
            _ => self.expected("a mapping of `key: value`"),
        }
    }

    fn child(&self, entry: &'a Entry) -> Self {
        let path = if self.path.is_empty() { entry.key.to_string() } else { format!("{}.{}", self.path, entry.key) };
        Self { reader: self.reader, value: &entry.value, path }
    }

    fn within(&self, message: impl Display) -> String {
        if self.path.is_empty() { message.to_string() } else { format!("{}: {message}", self.path) }
    }

    fn expected<T>(&self, what: &str) -> Option<T> {
        let found = match &self.value.kind {
            Kind::Scalar { text, .. } => format!("`{}`", text.chars().take(60).collect::<String>()),
            Kind::List(_) => "a list".to_owned(),
            Kind::Map(_) => "a mapping".to_owned(),
        };
        self.refuse(format!("expected {what}, found {found}"))
    }
}

pub struct Mapping<'a> {
    pub field: Field<'a>,
    entries: &'a [Entry],
    known: RefCell<Vec<&'static str>>,
    rest_accepted: Cell<bool>,
}

impl<'a> Mapping<'a> {
    /// The value of a key, unless it is absent or null.
    pub fn get(&self, key: &'static str) -> Option<Field<'a>> {
        let mut known = self.known.borrow_mut();
        if !known.contains(&key) {
            known.push(key);
        }
        let entry = self.entries.iter().find(|entry| &*entry.key == key && !entry.value.is_null())?;
        Some(self.field.child(entry))
    }

    pub fn read<T>(&self, key: &'static str, read: impl FnOnce(&Field<'a>) -> Option<T>) -> Option<T> {
        read(&self.get(key)?)
    }

    pub fn require(&self, key: &'static str) -> Option<Field<'a>> {
        self.get(key).or_else(|| self.field.refuse(format!("`{key}` is missing")))
    }

    /// The first of some keys that exclude each other.
    pub fn one_of(&self, keys: &[&'static str]) -> Option<(&'static str, Field<'a>)> {
        let mut present = keys.iter().filter_map(|key| Some((*key, self.get(key)?)));
        let first = present.next()?;
        for (_, field) in present {
            field.refuse::<()>(format!("cannot be used together with `{}`", first.0));
        }
        Some(first)
    }

    /// Whether an unknown key looks like this one, in which case its absence is no second problem.
    pub fn has_misspelt(&self, key: &str) -> bool {
        self.entries.iter().any(|entry| &*entry.key != key && closest(&entry.key, [key]).is_some())
    }

    pub fn only_extensions(&self) -> bool {
        self.entries.iter().all(|entry| self.is_extension(entry))
    }

    pub fn accept_rest(&self) {
        self.rest_accepted.set(true);
    }

    fn is_extension(&self, entry: &Entry) -> bool {
        self.field.path.is_empty() && entry.key.starts_with("x-")
    }

    fn report_unknown(&self) {
        if self.rest_accepted.get() {
            return;
        }
        let known = self.known.borrow();
        let unknown = self.entries.iter().filter(|entry| !known.contains(&&*entry.key) && !self.is_extension(entry));
        for entry in unknown.take(limits::PROBLEMS) {
            let help = match closest(&entry.key, known.iter().copied()) {
                Some(key) => format!("did you mean `{key}`?"),
                None => format!("the keys here are {}", known.join(", ")),
            };
            let message = self.field.within(format!("unknown key `{}`", entry.key.escape_debug()));
            self.field.reader.report(entry.key_at, message, Some(help));
        }
    }
}

/// The candidate that `typed` most likely stands for, if any is near.
pub fn closest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.chars().take(80).flat_map(char::to_lowercase).collect();
    let distances = candidates.into_iter().filter_map(|candidate| {
        let lower = candidate.to_lowercase();
        let distance = strsim::osa_distance(&typed, &lower);
        let lengthened = lower.len() >= 3 && typed.starts_with(&lower);
        (distance <= lower.len().div_ceil(4) || lengthened).then_some((distance, candidate))
    });
    distances.min_by_key(|(distance, _)| *distance).map(|(_, candidate)| candidate)
}
