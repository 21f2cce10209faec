//! The configuration syntax of FreeRADIUS 3.
//!
//! Values are read as version 3.2 reads them. A bare one ends only at a blank or a comma, so it may
//! have `#` or `;`. Between quotes, a backslash is itself unless it stands before the quote.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::tree::{Pair, ROOT, Tree};
use crate::import::{Findings, Place, Result, lines};
use crate::text::printable;

const DEPTH_MAX: usize = 32;
const SECTIONS_MAX: usize = 1_000_000;
const UNCLOSED: &str = "its `}` is missing";

struct Parser<'a> {
    tree: Tree,
    found: &'a mut Findings,
    /// The sections that the line stands in, below the root.
    open: Vec<usize>,
}

pub fn parse(file: &Rc<Path>, text: &[u8], found: &mut Findings) -> Result<Tree> {
    let tree = Tree::new(Place { file: file.clone(), line: 1 });
    let mut parser = Parser { tree, found, open: Vec::new() };
    parser.read_file(file, text)?;
    Ok(parser.tree)
}

/// Takes a word off `rest`, and gives it with its quote. A bare one stops at any of `ends`.
fn word(rest: &mut &[u8], ends: &[u8]) -> Option<(Vec<u8>, u8)> {
    *rest = rest.trim_ascii_start();
    let [quote @ (b'"' | b'\'' | b'`'), inner @ ..] = *rest else {
        let end = rest.iter().position(|byte| byte.is_ascii_whitespace() || ends.contains(byte));
        return Some((rest.split_off(..end.unwrap_or(rest.len()))?.into(), 0));
    };
    let (mut text, mut inner) = (Vec::new(), inner);
    *rest = loop {
        match *inner.split_off_first()? {
            byte if byte == *quote => break inner,
            b'\\' => match *inner.split_off_first()? {
                byte if byte == *quote => text.push(byte),
                byte => text.extend([b'\\', byte]),
            },
            byte => text.push(byte),
        }
    };
    Some((text, *quote))
}

enum Item {
    Open { kind: Vec<u8>, name: Vec<u8> },
    Close,
    Pair(Pair),
    Include { path: Pair, is_optional: bool },
}

/// Takes an item off the start of a line. `is_before_brace` if the next line is a lone `{`.
fn item(rest: &mut &[u8], place: &Place, is_before_brace: bool) -> Option<Item> {
    if let Some(after) = rest.strip_prefix(b"}") {
        *rest = after;
        return Some(Item::Close);
    }
    let key = word(rest, b"={}:,#").filter(|(key, _)| !key.is_empty())?.0;
    *rest = rest.trim_ascii_start();
    let operator = rest.strip_prefix(b"=").or(rest.strip_prefix(b":="));
    let directive = key.starts_with(b"$").then(|| key.to_ascii_uppercase());
    if operator.is_none() && directive.is_none() {
        // The brace of a `%{…}` in a policy opens no section.
        let name = word(rest, b"{#").filter(|(name, _)| !name.ends_with(b"%"))?.0;
        *rest = match rest.trim_ascii_start() {
            [b'{', after @ ..] => after,
            [] | [b'#', ..] if is_before_brace => &[],
            _ => return None,
        };
        return Some(Item::Open { kind: key, name });
    }
    *rest = operator.unwrap_or(rest).trim_ascii_start();
    let (value, quote) = if rest.starts_with(b"#") { (Vec::new(), 0) } else { word(rest, b",")? };
    *rest = match rest.trim_ascii_start() {
        [b',' | b';', after @ ..] => after,
        after @ ([] | [b'#' | b'}', ..]) => after,
        _ => return None,
    };
    let pair = Pair { place: place.clone(), key, value, quote };
    Some(match directive.as_deref() {
        Some(b"$INCLUDE") => Item::Include { path: pair, is_optional: false },
        Some(b"$-INCLUDE" | b"$INCLUDE-") => Item::Include { path: pair, is_optional: true },
        _ => Item::Pair(pair),
    })
}

impl Parser<'_> {
    fn here(&self) -> usize {
        self.open.last().copied().unwrap_or(ROOT)
    }

    fn is_in_client(&self) -> bool {
        self.open.iter().any(|&section| self.tree.sections[section].kind == b"client")
    }

    /// Ends the innermost section, whose brace has not come.
    fn abandon(&mut self) {
        if let Some(section) = self.open.pop().map(|index| &mut self.tree.sections[index]) {
            section.fault.get_or_insert((section.place.clone(), UNCLOSED));
        }
    }

    fn read_file(&mut self, file: &Rc<Path>, text: &[u8]) -> Result<()> {
        let depth = self.open.len();
        let is_comment = |line: &[u8]| line.trim_ascii_start().starts_with(b"#");
        let mut lines = lines(file, text).peekable();
        while let Some((place, first)) = lines.next() {
            let mut line = first.to_vec();
            while !is_comment(first) && line.pop_if(|last| *last == b'\\').is_some() {
                line.extend(lines.next().map_or(&[][..], |next| next.1));
            }
            let is_before_brace = lines.next_if(|next| next.1.trim_ascii() == b"{").is_some();
            self.read_line(&line, &place, is_before_brace)?;
        }
        while self.open.len() > depth {
            self.abandon();
        }
        Ok(())
    }

    fn read_line(&mut self, line: &[u8], place: &Place, is_before_brace: bool) -> Result<()> {
        let mut rest = line.trim_ascii();
        while !matches!(rest, [] | [b'#', ..]) {
            let start = rest;
            match item(&mut rest, place, is_before_brace) {
                Some(Item::Open { kind, name }) => self.open_section(place, &kind, &name)?,
                Some(Item::Close) => drop(self.open.pop()),
                Some(Item::Pair(pair)) => self.tree.add_pair(self.here(), pair),
                Some(Item::Include { path, is_optional }) => self.include(&path, is_optional)?,
                None => return self.pass_over(start, place),
            }
            rest = rest.trim_ascii_start();
        }
        Ok(())
    }

    fn open_section(&mut self, place: &Place, kind: &[u8], name: &[u8]) -> Result<()> {
        while kind.eq_ignore_ascii_case(b"client") && self.is_in_client() {
            self.abandon();
        }
        if self.open.len() >= DEPTH_MAX || self.tree.sections.len() >= SECTIONS_MAX {
            return Err(place.error("sections are nested more than 32 deep, or are over 1,000,000"));
        }
        let section = self.tree.add_section(place.clone(), self.here(), kind, name);
        self.open.push(section);
        Ok(())
    }

    /// Within other sections a line that cannot be read is most likely policy, which is no fault.
    fn pass_over(&mut self, line: &[u8], place: &Place) -> Result<()> {
        const CAUSE: &str = "expected key = value, with quotes around a value that has spaces";
        let start = line.get(..7).map(<[u8]>::to_ascii_lowercase);
        let here = self.here();
        if matches!(start.as_deref(), Some(b"client " | b"client\t")) {
            self.open_section(place, b"client", b"")?;
            let here = self.here();
            self.tree.sections[here].fault = Some((place.clone(), "expected client NAME {"));
        } else if self.is_in_client() {
            self.tree.sections[here].fault.get_or_insert((place.clone(), CAUSE));
        } else if line
            .split(|&byte| byte == b'#')
            .next()
            .unwrap_or(line)
            .trim_ascii()
            .ends_with(b"{")
        {
            self.open_section(place, b"", b"")?;
        } else if here == ROOT {
            self.found.warn(place, CAUSE);
        }
        Ok(())
    }

    fn include(&mut self, pair: &Pair, is_optional: bool) -> Result<()> {
        let place = &pair.place;
        let paths = (self.tree.value(self.here(), pair).map_err(String::from))
            .and_then(|path| files_at(place.resolve(&path)));
        match paths {
            Ok(paths) => {
                for path in paths.into_iter().filter(|path| !is_optional || path.exists()) {
                    if let Some(text) = self.found.enter(&path, place)? {
                        self.read_file(&path.into(), &text)?;
                        self.found.includes.leave();
                    }
                }
            }
            Err(cause) => self.found.leave_out(place, cause),
        }
        Ok(())
    }
}

/// A folder stands for its files, less hidden ones and what editors and packages leave behind.
fn files_at(path: PathBuf) -> std::result::Result<Vec<PathBuf>, String> {
    if !path.is_dir() {
        return Ok(vec![path]);
    }
    let is_wanted = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let leftovers = [".rpmnew", ".rpmsave", ".dpkg-dist", ".dpkg-old"];
        !name.starts_with('.')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
            && !leftovers.iter().any(|end| name.ends_with(end))
            && !path.is_dir()
    };
    let entries =
        path.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let name = printable(path.as_os_str().as_bytes());
    let mut paths: Vec<_> = entries.map_err(|error| format!("cannot include {name}: {error}"))?;
    paths.retain(is_wanted);
    paths.sort();
    Ok(paths)
}
