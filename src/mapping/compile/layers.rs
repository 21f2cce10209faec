//! A mapping file and those that it extends, and their rows put together.

use std::path::{Path, PathBuf};

use super::Result;
use crate::input::yaml::{Document, Fields, Node};
use crate::input::{self, suggestion};
use crate::mapping::profiles::{BUILTIN_PREFIX, profile};

const FILES_MAX: usize = 8;
const ROWS_MAX: usize = 500;

pub const FILE_KEYS: &[&str] = &[
    "extends",
    "application",
    "record_type",
    "leave_out",
    "as_event",
    "dictionary",
    "values",
    "avps",
    "remove",
    "unmapped",
    "drop",
    "tables",
    "time_zones",
    "examples",
];
const ROW_KEYS: &[&str] =
    &["avp", "name", "in", "group", "per", "repeat", "required", "mandatory", "protected"];

/// The name and text of the file or `builtin:NAME` that `node` gives.
pub fn read_named(node: &Node, folder: &Path) -> Result<(String, String)> {
    let text = node.convert("a file, or builtin:NAME", Some)?;
    if text.starts_with(BUILTIN_PREFIX) {
        let profile = profile(text).map_err(|error| node.error(error.to_string()))?;
        return Ok((format!("{BUILTIN_PREFIX}{}", profile.name), profile.text.into()));
    }
    let path = folder.join(text);
    let name = path.display().to_string();
    let bytes = input::read_bytes(&path)
        .map_err(|error| node.error(format!("cannot read {name}: {error}")))?;
    let text = input::decode(&name, &bytes)?;
    Ok((name, text))
}

/// The file that extends no other comes first, and `file` last.
pub fn read_chain(file: &str, text: &str) -> Result<Vec<Document>> {
    let identity = |name: &str| std::fs::canonicalize(name).unwrap_or_else(|_| PathBuf::from(name));
    let (mut chain, mut seen) = (Vec::new(), Vec::new());
    let mut next = Some((file.to_owned(), text.to_owned()));
    while let Some((name, text)) = next {
        let document = Document::parse(&name, &text)?;
        seen.push(identity(&name));
        next = document.root().fields(FILE_KEYS)?.optional("extends", |node| {
            let parent = read_named(node, Path::new(&name).parent().unwrap_or(Path::new("")))?;
            if seen.contains(&identity(&parent.0)) {
                return Err(node.error(format!("{} would extend itself", parent.0)));
            }
            if seen.len() == FILES_MAX {
                return Err(node.error(format!("at most {FILES_MAX} files may extend one another")));
            }
            Ok(parent)
        })?;
        chain.insert(0, document);
    }
    Ok(chain)
}

/// A row as it is written.
pub struct RowText<'a> {
    pub node: Node<'a>,
    pub fields: Fields<'a>,
    pub members: Vec<RowText<'a>>,
    /// Its file's place in the chain.
    pub layer: usize,
    avp: &'a str,
    name: Option<&'a str>,
}

impl<'a> RowText<'a> {
    fn read(node: &Node<'a>, layer: usize, count: &mut usize) -> Result<Self> {
        *count += 1;
        if *count > ROWS_MAX {
            return Err(node.error(format!("a mapping file may have at most {ROWS_MAX} rows")));
        }
        let fields = node.fields(&[ROW_KEYS, super::values::VALUE_KEYS].concat())?;
        let members = fields.optional("group", |group| {
            group.some_items(|member| {
                let member = Self::read(member, layer, count)?;
                match member.fields.get("in") {
                    Some(stray) => Err(stray.error("this key is only for a row outside any group")),
                    None => Ok(member),
                }
            })
        })?;
        Ok(Self {
            node: node.clone(),
            members: members.unwrap_or_default(),
            layer,
            avp: fields.require("avp")?.text()?,
            name: fields.optional("name", Node::text)?,
            fields,
        })
    }

    fn is_called(&self, word: &str) -> bool {
        self.name.into_iter().chain([self.avp]).any(|own| own.eq_ignore_ascii_case(word))
    }

    fn replaces(&self, other: &Self) -> bool {
        other.layer < self.layer
            && match self.name {
                Some(name) => other.name.is_some_and(|own| own.eq_ignore_ascii_case(name)),
                None => other.avp.eq_ignore_ascii_case(self.avp),
            }
    }
}

pub fn merge_rows<'a>(files: &[Fields<'a>]) -> Result<Vec<RowText<'a>>> {
    let mut rows = Vec::new();
    for (layer, file) in files.iter().enumerate() {
        for node in file.get("remove").map(Node::items).unwrap_or_default() {
            let path = node.text()?;
            let (group, last) = path.rsplit_once('/').unwrap_or(("", path));
            let level = members_at(&mut rows, group, &node)?;
            places(level, last, &node)?;
            level.retain(|row| !row.is_called(last));
        }
        let own = if layer == 0 { Some(file.require("avps")?) } else { file.get("avps") };
        let mut count = 0;
        for node in own.map(Node::items).unwrap_or_default() {
            let row = RowText::read(&node, layer, &mut count)?;
            let level = match row.fields.get("in") {
                Some(path) => members_at(&mut rows, path.text()?, path)?,
                None => &mut rows,
            };
            let place = level.iter().position(|other| row.replaces(other));
            level.retain(|other| !row.replaces(other));
            level.insert(place.unwrap_or(level.len()), row);
        }
    }
    Ok(rows)
}

/// Of the rows that one word of a path stands for. There is at least one.
fn places(rows: &[RowText], word: &str, node: &Node) -> Result<Vec<usize>> {
    let places = Vec::from_iter((0..rows.len()).filter(|&index| rows[index].is_called(word)));
    if places.is_empty() {
        let hint =
            suggestion(word, rows.iter().flat_map(|row| row.name.into_iter().chain([row.avp])));
        return Err(node.error(format!("there is no row `{}` here{hint}", word.escape_debug())));
    }
    Ok(places)
}

fn members_at<'r, 'a>(
    mut rows: &'r mut Vec<RowText<'a>>,
    path: &str,
    node: &Node,
) -> Result<&'r mut Vec<RowText<'a>>> {
    for word in path.split_terminator('/') {
        let fail = |cause| Err(node.error(format!("`{}` {cause}", word.escape_debug())));
        rows = match places(rows, word, node)?[..] {
            [index] if rows[index].fields.get("group").is_some() => &mut rows[index].members,
            [_] => return fail("is not a group"),
            _ => return fail("has several rows; use the `name` of one"),
        };
    }
    Ok(rows)
}
