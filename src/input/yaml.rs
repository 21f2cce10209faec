//! A YAML tree in which every value knows its line and stays text until it is asked for.
//!
//! Errors never quote a value: through one slip of indentation, any value can hold a secret.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::rc::Rc;
use std::str::FromStr;

use saphyr_parser::{Event, Parser, ScalarStyle};

use super::encoding::{self, AMBIGUOUS_SECRET};
use super::{FileError, closest, read_bytes};

const DEPTH_MAX: usize = 32;
/// Counted with aliases expanded.
const NODES_MAX: usize = 2_000_000;
const TEXT_BYTES_MAX: usize = 64 << 20;

struct Tree {
    line: usize,
    nodes: usize,
    text_bytes: usize,
    depth: usize,
    /// The text has bytes of a code page, which may not be the one that it was read in.
    is_guess: bool,
    value: Value,
}

enum Value {
    Empty,
    Text(String),
    List(Vec<Rc<Tree>>),
    Map(Vec<(Rc<Tree>, Rc<Tree>)>),
}

pub struct Document {
    file: String,
    root: Rc<Tree>,
}

/// A list or map whose end has not been read yet.
struct Unfinished {
    line: usize,
    anchor: usize,
    children: Vec<Rc<Tree>>,
}

impl Document {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let file = path.display().to_string();
        let bytes = read_bytes(path).map_err(|error| FileError::unreadable(&file, &error))?;
        Self::decode(&file, &bytes)
    }

    /// For a file that may hold secrets: unlike `parse`, it knows which values were not UTF-8.
    pub fn decode(file: &str, bytes: &[u8]) -> Result<Self, FileError> {
        let bytes = encoding::normalize(file, bytes)?;
        Self::read(file, &encoding::to_text(&bytes), &encoding::guesses(&bytes))
    }

    pub fn parse(file: &str, text: &str) -> Result<Self, FileError> {
        Self::read(file, text, &[])
    }

    fn read(file: &str, text: &str, guesses: &[((usize, usize), char)]) -> Result<Self, FileError> {
        let (mut nodes, mut text_bytes) = (0, 0);
        let mut anchors: HashMap<usize, Rc<Tree>> = HashMap::new();
        let mut stack: Vec<Unfinished> = Vec::new();
        let mut root = None;
        for item in Parser::new_from_str(text) {
            let (event, span) = item.map_err(|error| {
                FileError::at(file, error.marker().line(), syntax_message(error.info()))
            })?;
            let line = span.start.line();
            let fail = |message| FileError::at(file, line, message);
            let is_end = matches!(event, Event::SequenceEnd | Event::MappingEnd);
            let (anchor, tree) = match event {
                Event::Scalar(.., Some(_)) => {
                    return Err(fail("a value that starts with `!` needs quotes"));
                }
                // Without quotes, `&Hun ter2` would be the secret `ter2`.
                Event::Scalar(_, ScalarStyle::Plain, 1.., _) => {
                    return Err(fail(
                        "a value that starts with `&` needs quotes; after an anchor, quote the value",
                    ));
                }
                Event::Scalar(text, ..) if text.contains('\u{fffd}') => {
                    return Err(fail("this text has a character that was lost in a conversion"));
                }
                Event::Scalar(text, style, anchor, None) => {
                    let [from, to] = [span.start, span.end].map(|mark| {
                        guesses.partition_point(|guess| guess.0 < (mark.line(), mark.col()))
                    });
                    // The span of a quoted value takes in the comment after it.
                    let first = guesses.get(from).filter(|_| from < to);
                    let is_guess = first.is_some_and(|guess| text.contains(guess.1));
                    let text_bytes = text.len();
                    let value = match style {
                        ScalarStyle::Plain if text.is_empty() || text == "~" => Value::Empty,
                        _ => Value::Text(text.into_owned()),
                    };
                    (
                        anchor,
                        Rc::new(Tree { line, nodes: 1, text_bytes, depth: 1, is_guess, value }),
                    )
                }
                Event::Alias(id) => (
                    0,
                    anchors.get(&id).cloned().ok_or_else(|| fail("an alias refers to itself"))?,
                ),
                Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                    if stack.len() >= DEPTH_MAX {
                        return Err(fail("nested more than 32 levels deep"));
                    }
                    stack.push(Unfinished { line, anchor, children: Vec::new() });
                    continue;
                }
                Event::SequenceEnd | Event::MappingEnd => {
                    let Some(open) = stack.pop() else { continue };
                    (open.anchor, Rc::new(open.finish(event == Event::MappingEnd)))
                }
                _ => continue,
            };
            nodes += if is_end { 1 } else { tree.nodes };
            text_bytes += if is_end { 0 } else { tree.text_bytes };
            if nodes > NODES_MAX || text_bytes > TEXT_BYTES_MAX || tree.depth > DEPTH_MAX + 1 {
                return Err(fail(
                    "with aliases expanded, there are more than 2,000,000 values, 64MiB or 32 levels",
                ));
            }
            if anchor != 0 {
                anchors.insert(anchor, tree.clone());
            }
            match stack.last_mut() {
                Some(parent) => parent.children.push(tree),
                None if matches!(tree.value, Value::Empty) => {}
                None if root.is_some() => return Err(fail("expected one YAML document")),
                None => root = Some(tree),
            }
        }
        let root = root.ok_or_else(|| FileError::at(file, 1, "the file is empty"))?;
        Ok(Self { file: file.into(), root })
    }

    pub fn root(&self) -> Node<'_> {
        Node { file: &self.file, path: String::new(), line: self.root.line, tree: &self.root }
    }
}

/// The parser's complaint, less any character of the file that it quotes.
fn syntax_message(info: &str) -> String {
    let cause = if info.starts_with("unexpected character") {
        "a value that starts with a symbol needs quotes"
    } else {
        info
    };
    format!("not valid YAML: {cause}")
}

impl Unfinished {
    fn finish(self, is_map: bool) -> Tree {
        let nodes = 1 + self.children.iter().map(|child| child.nodes).sum::<usize>();
        let text_bytes = self.children.iter().map(|child| child.text_bytes).sum();
        let depth = 1 + self.children.iter().map(|child| child.depth).max().unwrap_or(0);
        let value = if is_map {
            Value::Map(
                self.children.chunks_exact(2).map(|p| (p[0].clone(), p[1].clone())).collect(),
            )
        } else {
            Value::List(self.children)
        };
        Tree { line: self.line, nodes, text_bytes, depth, is_guess: false, value }
    }
}

/// A value, with the keys that lead to it.
#[derive(Clone)]
pub struct Node<'a> {
    file: &'a str,
    path: String,
    line: usize,
    tree: &'a Tree,
}

impl<'a> Node<'a> {
    pub fn error(&self, message: impl AsRef<str>) -> FileError {
        let separator = if self.path.is_empty() { "" } else { ": " };
        FileError::at(self.file, self.line, format!("{}{separator}{}", self.path, message.as_ref()))
    }

    /// The keys that lead here, for a message about `other`, which may be in another file.
    pub fn describe_from(&self, other: &Node) -> String {
        if self.file == other.file {
            return self.path.clone();
        }
        format!("{} ({}:{})", self.path, self.file, self.line)
    }

    pub fn expected(&self, what: &str) -> FileError {
        self.error(format!("expected {what}"))
    }

    pub fn text(&self) -> Result<&'a str, FileError> {
        self.convert("text", Some)
    }

    /// Text of which every byte counts, so that a guess at its encoding will not do.
    pub fn secret(&self) -> Result<&'a str, FileError> {
        if self.tree.is_guess {
            return Err(self.error(AMBIGUOUS_SECRET));
        }
        self.convert("the secret as text, in quotes if it has symbols", Some)
    }

    /// The text of this value as `convert` reads it; `what` describes the texts that it takes.
    pub fn convert<T>(
        &self,
        what: &str,
        convert: impl FnOnce(&'a str) -> Option<T>,
    ) -> Result<T, FileError> {
        match &self.tree.value {
            Value::Text(text) if !text.is_empty() => convert(text),
            _ => None,
        }
        .ok_or_else(|| self.expected(what))
    }

    pub fn parse<T: FromStr>(&self, what: &str) -> Result<T, FileError> {
        self.convert(what, |text| text.parse().ok())
    }

    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, FileError> {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        self.convert(&format!("one of {}", names.join(", ")), |text| {
            choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|choice| choice.1)
        })
    }

    pub fn flag(&self) -> Result<bool, FileError> {
        self.convert("true or false", |text| text.to_ascii_lowercase().parse().ok())
    }

    pub fn is_list(&self) -> bool {
        matches!(self.tree.value, Value::List(_))
    }

    /// The items of a list. A lone value counts as a list of one.
    pub fn items(&self) -> Vec<Node<'a>> {
        match &self.tree.value {
            Value::Empty => Vec::new(),
            Value::List(items) => (items.iter().enumerate())
                .map(|(i, tree)| self.child(format!("{}[{i}]", self.path), tree.line, tree))
                .collect(),
            _ => vec![self.clone()],
        }
    }

    /// The items of a list that must have some, each read by `read`.
    pub fn some_items<T>(
        &self,
        read: impl FnMut(&Node<'a>) -> Result<T, FileError>,
    ) -> Result<Vec<T>, FileError> {
        let items = self.items();
        if items.is_empty() {
            return Err(self.expected("at least one entry"));
        }
        items.iter().map(read).collect()
    }

    /// The entries of a map whose keys the operator chooses.
    pub fn entries(&self) -> Result<Vec<(&'a str, Node<'a>)>, FileError> {
        let pairs = match &self.tree.value {
            Value::Map(pairs) => pairs.as_slice(),
            Value::Empty => &[],
            _ => return Err(self.expected("`key: value` entries")),
        };
        let mut seen = HashSet::new();
        let mut entries = Vec::with_capacity(pairs.len());
        for (key, tree) in pairs {
            let here = self.child(self.path.clone(), key.line, key);
            let name = here.convert("a key", Some)?;
            if !seen.insert(name) {
                return Err(here.error("this key is given twice"));
            }
            entries.push((name, self.child(self.path_to(name), key.line, tree)));
        }
        Ok(entries)
    }

    /// A map that may hold the `known` keys and no others.
    pub fn fields(&self, known: &[&str]) -> Result<Fields<'a>, FileError> {
        let entries = self.entries()?;
        let Some((key, node)) = entries.iter().find(|(key, _)| !known.contains(key)) else {
            return Ok(Fields { map: self.clone(), entries });
        };
        let guess = closest(key, known.iter().copied());
        let advice = match guess {
            Some(guess) => format!("did you mean `{guess}`?"),
            None => format!("expected one of {}", known.join(", ")),
        };
        // In `{secret:abc}` and `{secret: ab,cd}`, YAML takes part of the secret for a key.
        let is_word = key.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-');
        if is_word && !matches!(node.tree.value, Value::Empty) {
            return Err(node.error(format!("unknown key; {advice}")));
        }
        let hint = "put a space after each colon, and quotes around a value with symbols";
        let here = Node { line: node.line, ..self.clone() };
        Err(here.error(format!("unknown key ({hint}); {advice}")))
    }

    fn path_to(&self, key: &str) -> String {
        let key = key.escape_debug();
        if self.path.is_empty() { key.to_string() } else { format!("{}.{key}", self.path) }
    }

    fn child(&self, path: String, line: usize, tree: &'a Tree) -> Node<'a> {
        Node { file: self.file, path, line, tree }
    }
}

pub struct Fields<'a> {
    map: Node<'a>,
    entries: Vec<(&'a str, Node<'a>)>,
}

impl<'a> Fields<'a> {
    pub fn get(&self, key: &str) -> Option<&Node<'a>> {
        self.entries.iter().find(|(name, _)| *name == key).map(|(_, node)| node)
    }

    pub fn require(&self, key: &str) -> Result<&Node<'a>, FileError> {
        self.get(key).ok_or_else(|| self.map.error(format!("the key `{key}` is missing")))
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Node<'a>) -> Result<T, FileError>,
    ) -> Result<Option<T>, FileError> {
        self.get(key).map(read).transpose()
    }

    /// A switch that is off unless given.
    pub fn flag(&self, key: &str) -> Result<bool, FileError> {
        Ok(self.optional(key, Node::flag)?.unwrap_or(false))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_alias_bomb_is_refused() {
        let mut text = String::from("a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n");
        for level in 1..12 {
            let below = format!("*a{}, ", level - 1).repeat(10);
            text += &format!("a{level}: &a{level} [{below}]\n");
        }
        let error = Document::parse("f", &text).err().unwrap().to_string();
        assert!(error.starts_with("f:7: with aliases expanded"), "{error}");
    }

    #[test]
    fn aliases_of_a_long_text_are_refused() {
        let text = format!("a: &a '{}'\nb: [{}]", "x".repeat(1 << 16), "*a, ".repeat(1 << 10));
        let error = Document::parse("f", &text).err().unwrap().to_string();
        assert!(error.starts_with("f:2: with aliases expanded"), "{error}");
    }

    #[test]
    fn only_a_value_with_bytes_of_a_code_page_is_no_secret() {
        let bytes = b"- [Z\xfcrich, \xc3\xbc, '\xc3\xbc\xe9'] # \xfc\n- ['\xc3\xbc', x] # \xe9\n\
                      - - 'a' # \xe9\n  - >-\n    a\n    \xe9";
        let document = Document::decode("f", bytes).unwrap();
        let values = Vec::from_iter(document.root().items().iter().flat_map(Node::items));
        let read = Vec::from_iter(values.iter().map(|v| (v.text().unwrap(), v.secret().is_ok())));
        let texts = ["Zürich", "ü", "üé", "ü", "x", "a", "a é"];
        let are_secrets = [false, true, false, true, true, true, false];
        assert_eq!(read, Vec::from_iter(texts.into_iter().zip(are_secrets)));
    }

    #[test]
    fn deep_nesting_is_refused() {
        let error = Document::parse("f", &"- ".repeat(10_000)).err().unwrap().to_string();
        assert!(error.contains("32 levels"), "{error}");
    }
}
