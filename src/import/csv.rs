//! A table of address, secret and name, as spreadsheets and databases write it.
//!
//! The rows are split here because a CSV library lets one stray quote swallow all that follow.

use std::path::Path;
use std::rc::Rc;

use super::{Entry, Findings, NO_SECRET, Place, Result, address};
use crate::input::FileError;

/// A space stands for any run of blanks.
const DELIMITERS: &[u8] = b",;\t| ";
/// How many rows may come before the first that shows the layout.
const PREAMBLE_ROWS_MAX: usize = 100;
const QUOTED_BYTES_MAX: usize = 4096;

/// Titles of columns, by their letters and digits alone. The first that a header has is taken.
const ADDRESS: &str = "address ipaddress ip ipaddr nasipaddress nasip nasaddress clientip \
    ipv4address ipv4 addr prefix network subnet cidr nasname host";
const SECRET: &str = "secret sharedsecret radiussecret secretkey sharedkey radiuskey key password";
const NAME: &str = "name shortname clientname nasname hostname client nas device host description";
const NETMASK: &str = "netmask subnetmask mask prefixlength";

struct Cell {
    /// Without the blanks around it, unless they are within quotes.
    text: Vec<u8>,
    /// As it stands, if it has blanks around it and no quotes.
    padded: Option<Vec<u8>>,
}

impl Cell {
    /// As MySQL and PostgreSQL export a missing value.
    fn is_null(&self) -> bool {
        matches!(&self.text[..], b"NULL" | br"\N")
    }
}

struct Row {
    line: usize,
    /// Its cells are those after the `#`.
    is_comment: bool,
    cells: std::result::Result<Vec<Cell>, &'static str>,
}

/// Those that have more than the rules of a table.
struct Rows<'a> {
    rest: &'a [u8],
    line: usize,
    delimiter: u8,
}

impl Iterator for Rows<'_> {
    type Item = Row;

    fn next(&mut self) -> Option<Row> {
        while !self.rest.is_empty() {
            let (start, line) = (self.rest, self.line);
            let first_line = memchr::memchr(b'\n', start).map_or(start.len(), |end| end + 1);
            let text = start[..first_line].trim_ascii();
            let is_rule = text.iter().all(|byte| b"+-=|".contains(byte));
            let is_comment = text.starts_with(b"#");
            let cells = match text.strip_prefix(b"#") {
                Some(rest) => Rows { rest, ..*self }.cells(),
                None if is_rule => Ok(Vec::new()),
                None => self.cells(),
            };
            if is_comment || is_rule || cells.is_err() {
                self.rest = &start[first_line..];
            }
            let taken = &start[..start.len() - self.rest.len()];
            self.line += memchr::memchr_iter(b'\n', taken).count();
            if !cells.as_ref().is_ok_and(Vec::is_empty) {
                return Some(Row { line, is_comment, cells });
            }
        }
        None
    }
}

impl Rows<'_> {
    fn ends_cell(&self, byte: u8) -> bool {
        byte == b'\n' || byte == self.delimiter || (self.delimiter, byte) == (b' ', b'\t')
    }

    fn blanks(&self) -> usize {
        let is_blank = |&&byte: &&u8| matches!(byte, b' ' | b'\t') && !self.ends_cell(byte);
        self.rest.iter().take_while(is_blank).count()
    }

    /// Up to the last that is not empty.
    fn cells(&mut self) -> std::result::Result<Vec<Cell>, &'static str> {
        let mut cells = Vec::new();
        loop {
            let is_absent = self.rest.first().is_none_or(|&byte| self.ends_cell(byte));
            if !(is_absent && self.delimiter == b' ') {
                cells.push(self.cell().ok_or("a quote is not closed, or text follows it")?);
            }
            if matches!(self.rest.split_off_first(), None | Some(b'\n')) {
                break;
            }
            if cells.len() > 1000 {
                return Err("it has more than 1,000 columns");
            }
        }
        while cells.pop_if(|cell| cell.text.is_empty()).is_some() {}
        Ok(cells)
    }

    fn cell(&mut self) -> Option<Cell> {
        let Some(mut inner) = self.rest[self.blanks()..].strip_prefix(b"\"") else {
            let end = self.rest.iter().position(|&byte| self.ends_cell(byte));
            let whole = self.rest.split_off(..end.unwrap_or(self.rest.len()))?;
            let text = whole.trim_ascii().to_vec();
            return Some(Cell { padded: (text.len() < whole.len()).then(|| whole.into()), text });
        };
        let mut text = Vec::new();
        self.rest = loop {
            match inner {
                _ if text.len() > QUOTED_BYTES_MAX => return None,
                [b'"', byte @ b'"', rest @ ..] | [byte @ (..=b'!' | b'#'..), rest @ ..] => {
                    text.push(*byte);
                    inner = rest;
                }
                [_, rest @ ..] => break rest,
                [] => return None,
            }
        };
        self.rest = &self.rest[self.blanks()..];
        let is_whole = self.rest.first().is_none_or(|&byte| self.ends_cell(byte));
        is_whole.then_some(Cell { text, padded: None })
    }
}

fn title(cell: &Cell) -> Vec<u8> {
    let letters = cell.text.iter().filter(|byte| byte.is_ascii_alphanumeric());
    letters.map(u8::to_ascii_lowercase).collect()
}

fn is_title(cell: &Cell) -> bool {
    let mut known = [ADDRESS, SECRET, NAME, NETMASK].into_iter().flat_map(str::split_whitespace);
    let own = title(cell);
    known.any(|name| name.as_bytes() == own)
}

struct Layout {
    delimiter: u8,
    /// The line of the header, or 0.
    header: usize,
    address: usize,
    secret: usize,
    name: Option<usize>,
    netmask: Option<usize>,
    columns: usize,
    /// The writer puts a space after each delimiter.
    is_padded: bool,
}

impl Layout {
    /// If this row is a header, or the first cell of several is an address.
    fn of(cells: &[Cell], line: usize, delimiter: u8) -> Option<std::result::Result<Self, String>> {
        let is_spaced = |cell: &Cell| cell.padded.as_ref().is_some_and(|text| text[0] == b' ');
        let (columns, is_padded) = (cells.len(), cells.iter().skip(1).all(is_spaced));
        let plain = Self {
            delimiter,
            header: 0,
            address: 0,
            secret: 1,
            name: Some(2),
            netmask: None,
            columns: 3,
            is_padded,
        };
        if columns < 2 {
            return None;
        } else if address(&cells[0].text).is_ok() {
            return Some(Ok(plain));
        }
        let titles = Vec::from_iter(cells.iter().map(title));
        let find = |names: &str, but: Option<usize>| {
            let at =
                |name: &str| (0..columns).find(|&i| titles[i] == name.as_bytes() && Some(i) != but);
            names.split_whitespace().find_map(at)
        };
        let address = find(ADDRESS, None)?;
        let Some(secret) = find(SECRET, None) else {
            // Any sentence has words, so with spaces this may be a title.
            return (delimiter != b' ').then(|| Err("the header has no column `secret`".into()));
        };
        let is_twice = |at: usize| titles[at + 1..].contains(&titles[at]);
        if is_twice(address) || is_twice(secret) {
            return Some(Err("the header has two columns for the address or the secret".into()));
        }
        Some(Ok(Self {
            header: line,
            address,
            secret,
            name: find(NAME, Some(address)),
            netmask: find(NETMASK, None),
            columns,
            ..plain
        }))
    }

    fn entry(
        &self,
        cells: &[Cell],
        place: &Place,
        found: &mut Findings,
    ) -> std::result::Result<Entry, &'static str> {
        let cell =
            |at: usize| cells.get(at).filter(|cell| !cell.text.is_empty() && !cell.is_null());
        let text = |at: usize| cell(at).map_or(&[][..], |cell| &cell.text);
        let address = match self.netmask.and_then(cell) {
            Some(mask) if !text(self.address).contains(&b'/') => {
                let mask = mask.text.strip_prefix(b"/").unwrap_or(&mask.text);
                address(&[text(self.address), mask].join(&b'/'))?
            }
            _ => address(text(self.address))?,
        };
        let secret = cell(self.secret).ok_or(NO_SECRET)?;
        if cells.len() > self.columns {
            return Err("it has too many columns: a value with the delimiter needs quotes");
        } else if secret.text.contains(&b'\n') || secret.text.iter().all(u8::is_ascii_whitespace) {
            return Err("its secret is blank or runs over several lines");
        }
        let secret = match &secret.padded {
            Some(_) if self.is_padded => {
                found.note(place, "spaces around the secret are dropped; quotes would keep them");
                &secret.text
            }
            Some(padded) => {
                found.warn(place, "spaces around the secret are kept as part of it");
                padded
            }
            None => &secret.text,
        };
        let read = [Some(self.address), Some(self.secret), self.name, self.netmask];
        for at in (0..cells.len()).filter(|&at| cell(at).is_some() && !read.contains(&Some(at))) {
            found.note(place, &format!("column {} is not carried over", at + 1));
        }
        Ok(Entry::udp(place.clone(), self.name.map_or(&[], text), address, secret.clone()))
    }
}

pub(super) fn read(file: &Rc<Path>, text: &[u8], found: &mut Findings) -> Result<()> {
    let place = |line| Place { file: file.clone(), line };
    // Excel's way to name the delimiter.
    let (delimiters, rest, line) = match text.split_at_checked(4) {
        Some((key, [delimiter, b'\n', rest @ ..])) if key.eq_ignore_ascii_case(b"sep=") => {
            (std::slice::from_ref(delimiter), rest, 2)
        }
        _ => (DELIMITERS, text, 1),
    };
    let rows = |delimiter| Rows { rest, line, delimiter };
    let first_sign = |delimiter: u8, reads_comments: bool| {
        let mut rows_left = PREAMBLE_ROWS_MAX;
        let mut preamble = rows(delimiter).take_while(|row| {
            rows_left -= usize::from(!row.is_comment);
            rows_left > 0
        });
        preamble.find_map(|Row { line, is_comment, cells }| {
            let cells = cells.ok()?;
            let layout = Layout::of(&cells, line, delimiter)?;
            // A header may stand in a comment, but a sentence that has its words is none.
            let is_titles = || match delimiter {
                b' ' => cells.iter().all(is_title),
                _ => cells.iter().all(|cell| cell.text.len() <= 32),
            };
            let is_header = || layout.as_ref().is_ok_and(|own| own.header > 0) && is_titles();
            (!is_comment || reads_comments && is_header()).then_some((line, layout))
        })
    };
    let earliest = |delimiters: &[u8], reads_comments| {
        let signs = delimiters.iter().filter_map(|&own| first_sign(own, reads_comments));
        signs.min_by_key(|sign| sign.0)
    };
    let sign = match earliest(delimiters, false) {
        Some((line, Ok(plain))) if plain.header == 0 => earliest(&[plain.delimiter], true)
            .filter(|sign| sign.1.as_ref().is_ok_and(|own| own.address == 0))
            .or(Some((line, Ok(plain)))),
        sign => sign.or_else(|| earliest(delimiters, true)),
    };
    let Some((line, layout)) = sign else {
        let message = "found no clients: expected clients.conf, radsecproxy.conf, rgw.conf, or a \
            CSV whose rows begin with an IP address or whose header has `address` and `secret`";
        return Err(FileError::whole(&file.display().to_string(), message));
    };
    let layout = layout.map_err(|cause| place(line).error(cause))?;
    for Row { line, is_comment, cells } in rows(layout.delimiter) {
        let place = place(line);
        if is_comment {
            let cell = cells.ok().and_then(|cells| cells.into_iter().nth(layout.address));
            if cell.is_some_and(|cell| address(&cell.text).is_ok()) {
                found.note(&place, "a row that begins with `#` is taken for a comment");
            }
        } else if line < layout.header {
            found.note(&place, "what stands above the header is not read");
        } else if line > layout.header {
            match cells.and_then(|cells| layout.entry(&cells, &place, found)) {
                Ok(entry) => found.entries.push(entry),
                Err(cause) => found.leave_out(&place, cause),
            }
        }
    }
    Ok(())
}
