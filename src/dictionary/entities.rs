//! An XML dictionary and the files that its entities name, as one text.
//!
//! The XML parser could expand entities itself, but could not say in which file a fault lies.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::LazyLock;

use foldhash::HashMap;
use regex::Regex;

use super::quoted;
use crate::input::{self, FileError, Includes};

const BYTES_MAX: usize = 32 << 20;
const REFERENCES_MAX: usize = 100_000;
const DEPTH_MAX: usize = 16;

/// What is taken out of the text. Of a DOCTYPE only the entities count: a DTD is never read.
static MARKUP: LazyLock<Regex> = LazyLock::new(|| {
    let literal = r#"(?:"[^"]*"|'[^']*')"#;
    let pattern = format!(
        r#"(?sx) <!--.*?--> | <\?.*?\?> | <!\[CDATA\[.*?\]\]> | &[A-Za-z_][A-Za-z0-9_.:-]*;
        | <!DOCTYPE (?:[^\[>"']|{literal})* (?:\[ (?:<!--.*?-->|<[^!]|<![^-]|[^\]<"']|{literal})* \]\s*)? >"#
    );
    Regex::new(&pattern).expect("the pattern is valid")
});

static DECLARATION: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r#"(?sx) <!--.*?--> | <!ENTITY \s+ (?<name>[^\s%]+) \s+
        (?<external> SYSTEM\s+ | PUBLIC\s+(?:"[^"]*"|'[^']*')\s+)? (?<value>"[^"]*"|'[^']*')"#;
    Regex::new(pattern).expect("the pattern is valid")
});

#[derive(Clone)]
enum Entity {
    Text(Rc<str>),
    File(PathBuf),
}

/// From line `first` of the whole text on, the lines are those of `file` from `line` on.
struct Stretch {
    first: usize,
    file: Rc<str>,
    line: usize,
}

/// Has a root element of its own, so that a file which is meant to be included can stand alone.
pub struct Expanded {
    pub text: String,
    lines: usize,
    stretches: Vec<Stretch>,
    entities: HashMap<String, Entity>,
    references: usize,
}

fn newlines(text: &str) -> usize {
    memchr::memchr_iter(b'\n', text.as_bytes()).count()
}

impl Expanded {
    pub fn new(file: &str, text: &str, includes: &mut Includes) -> Result<Self, FileError> {
        let mut whole = Self {
            text: "<dictionary>".into(),
            lines: 1,
            stretches: Vec::new(),
            entities: HashMap::default(),
            references: 0,
        };
        whole.add(&file.into(), 1, text.trim_end(), includes, 0)?;
        whole.text += "</dictionary>";
        Ok(whole)
    }

    /// The file and line that a line of `text` came from.
    pub fn origin(&self, line: usize) -> (String, usize) {
        let after = self.stretches.partition_point(|stretch| stretch.first <= line);
        let stretch = &self.stretches[after.saturating_sub(1)];
        (stretch.file.to_string(), stretch.line + line.saturating_sub(stretch.first))
    }

    fn push(&mut self, text: &str) {
        self.text += text;
        self.lines += newlines(text);
    }

    fn add(
        &mut self,
        file: &Rc<str>,
        mut line: usize,
        text: &str,
        includes: &mut Includes,
        depth: usize,
    ) -> Result<(), FileError> {
        self.stretches.push(Stretch { first: self.lines, file: file.clone(), line });
        let mut done = 0;
        for found in MARKUP.find_iter(text) {
            let (before, markup) = (&text[done..found.start()], found.as_str());
            self.push(before);
            (line, done) = (line + newlines(before), found.end());
            if let Some(name) = markup.strip_prefix('&') {
                match self.entities.get(name.trim_end_matches(';')).cloned() {
                    Some(entity) => self.expand(&entity, file, line, includes, depth)?,
                    None => self.push(markup),
                }
                continue;
            }
            if markup.starts_with("<!DOCTYPE") {
                self.declare(file, line, markup)?;
            }
            self.push(&"\n".repeat(newlines(markup)));
            line += newlines(markup);
        }
        self.push(&text[done..]);
        Ok(())
    }

    fn declare(&mut self, file: &str, line: usize, doctype: &str) -> Result<(), FileError> {
        for found in DECLARATION.captures_iter(doctype) {
            let Some(name) = found.name("name") else { continue };
            let value = &found["value"][1..found["value"].len() - 1];
            let path = value.strip_prefix("file://").filter(|path| path.starts_with('/'));
            let entity = if found.name("external").is_none() {
                Entity::Text(value.into())
            } else if path.is_none() && value.contains("://") {
                let line = line + newlines(&doctype[..name.start()]);
                return Err(FileError::at(file, line, "an entity must be a file, not a URL"));
            } else {
                Entity::File(Path::new(file).with_file_name("").join(path.unwrap_or(value)))
            };
            self.entities.entry(name.as_str().into()).or_insert(entity);
        }
        Ok(())
    }

    fn expand(
        &mut self,
        entity: &Entity,
        file: &Rc<str>,
        line: usize,
        includes: &mut Includes,
        depth: usize,
    ) -> Result<(), FileError> {
        let fail = |message: String| FileError::at(file, line, message);
        self.references += 1;
        if depth >= DEPTH_MAX || self.references > REFERENCES_MAX || self.text.len() > BYTES_MAX {
            let limits = "32MiB, 100,000 references or 16 levels";
            return Err(fail(format!("entities expand to more than {limits}")));
        }
        match entity {
            Entity::Text(text) => self.add(file, line, text, includes, depth + 1)?,
            Entity::File(path) => {
                let name = path.display().to_string();
                let bytes = (includes.enter(path))
                    .map_err(|error| fail(format!("cannot include {}: {error}", quoted(&name))))?;
                let text = input::decode(&name, &bytes)?;
                self.push("\n");
                self.add(&name.into(), 1, &text, includes, depth + 1)?;
                self.push("\n");
                includes.leave();
            }
        }
        self.stretches.push(Stretch { first: self.lines, file: file.clone(), line });
        Ok(())
    }
}
