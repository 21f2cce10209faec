//! Lines of text as a stream, however the file was saved.

use std::collections::VecDeque;
use std::hash::Hasher;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Decoder, UTF_16BE, UTF_16LE};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::{Fault, Place};
use crate::input;

const LINE_BYTES_MAX: usize = 64 << 10;
/// A longer line ends the reading, as the input may have no end.
const SKIPPED_BYTES_MAX: usize = 64 << 20;
/// Of the lines of one record together.
pub const RECORD_BYTES_MAX: usize = 256 << 10;
pub const RECORD_TOO_LONG: &str = "the record has more than 256KiB of text";
pub const LINE_TOO_LONG: &str = "the line is longer than 64KiB";

pub struct Line {
    pub place: Place,
    /// Without its end. `None` if it is too long.
    pub text: Option<String>,
}

pub struct Lines<'a> {
    input: Box<dyn BufRead + 'a>,
    ahead: VecDeque<Line>,
    number: u64,
    /// The CRs just read, of which the first has ended a line.
    returns: u8,
    pub latin_1_lines: u64,
}

impl<'a> Lines<'a> {
    /// `head` is how `input` begins.
    pub fn new(head: &[u8], input: &'a mut dyn Read) -> Self {
        let encoding = match head {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        let input = BufReader::with_capacity(LINE_BYTES_MAX, input);
        let input: Box<dyn BufRead> = match encoding {
            Some(encoding) => Box::new(BufReader::new(Utf16 {
                input,
                decoder: Some(encoding.new_decoder_without_bom_handling()),
                decoded: Cursor::default(),
            })),
            None => Box::new(input),
        };
        Self { input, ahead: VecDeque::new(), number: 0, returns: 0, latin_1_lines: 0 }
    }

    /// The first verdict of `judge` on up to `count` lines, which `next` will still give. Blank
    /// lines and comments are not counted, and not kept.
    pub fn look_ahead<T>(
        &mut self,
        count: usize,
        judge: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Fault> {
        let is_blank = |line: &Line| line.text.as_ref().is_some_and(|text| text.trim().is_empty());
        while self.ahead.len() < count
            && let Some(line) = self.read()?
        {
            let text = line.text.as_deref().unwrap_or_default().trim();
            let verdict = judge(text);
            if !(text.starts_with('#') || is_blank(&line) && self.ahead.back().is_none_or(is_blank))
            {
                self.ahead.push_back(line);
            }
            if verdict.is_some() {
                return Ok(verdict);
            }
        }
        Ok(None)
    }

    /// After `look_ahead`: whether it found nothing but blank lines and comments.
    pub fn is_blank(&self) -> bool {
        self.ahead.is_empty()
    }

    pub fn next(&mut self) -> Result<Option<Line>, Fault> {
        self.ahead.pop_front().map_or_else(|| self.read(), |line| Ok(Some(line)))
    }

    fn read(&mut self) -> Result<Option<Line>, Fault> {
        let place = Place::Line(self.number + 1);
        let (mut bytes, mut length) = (Vec::new(), 0);
        loop {
            let buffer = self.input.fill_buf().map_err(|error| place.unreadable(&error))?;
            if buffer.is_empty() && length == 0 && self.returns < 2 {
                return Ok(None);
            }
            // CRLF that was converted once more is CR CR LF, and still one line's end.
            match (self.returns, buffer.first()) {
                (1.., Some(b'\n')) | (1, Some(b'\r')) => {
                    self.returns = if buffer[0] == b'\r' { 2 } else { 0 };
                    self.input.consume(1);
                    continue;
                }
                (2, _) => {
                    (self.returns, self.number) = (1, self.number + 1);
                    return Ok(Some(Line { place, text: Some(String::new()) }));
                }
                _ => {}
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let part = &buffer[..end.unwrap_or(buffer.len())];
            length += part.len();
            if length <= LINE_BYTES_MAX {
                bytes.extend_from_slice(part);
            } else if length > SKIPPED_BYTES_MAX {
                return Err(place.fault("this is not text: the line is longer than 64MiB"));
            }
            self.returns = end.is_some_and(|at| buffer[at] == b'\r').into();
            let (is_whole, used) =
                (end.is_some() || buffer.is_empty(), part.len() + usize::from(end.is_some()));
            self.input.consume(used);
            if is_whole {
                self.number += 1;
                let text = (length <= LINE_BYTES_MAX).then(|| self.decode(bytes));
                return Ok(Some(Line { place, text }));
            }
        }
    }

    fn decode(&mut self, mut bytes: Vec<u8>) -> String {
        // Joining files leaves byte-order marks between them, and a crash may leave NULs.
        let marks = bytes.iter().take_while(|&&byte| byte == 0 || byte == 0x1a).count();
        let mark = if bytes[marks..].starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
        bytes.drain(..marks + mark);
        // DOS editors end a file with Ctrl-Z.
        bytes.pop_if(|last| *last == 0x1a);
        String::from_utf8(bytes).unwrap_or_else(|error| {
            self.latin_1_lines += 1;
            input::to_text(error.as_bytes()).into_owned()
        })
    }
}

/// Gives UTF-8.
struct Utf16<R> {
    input: R,
    /// `None` after the input's end.
    decoder: Option<Decoder>,
    decoded: Cursor<Vec<u8>>,
}

impl<R: BufRead> Read for Utf16<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty()
            && let Some(decoder) = &mut self.decoder
        {
            let bytes = self.input.fill_buf()?;
            let mut text = vec![0; 2 * bytes.len() + 16];
            let (_, used, length, _) = decoder.decode_to_utf8(bytes, &mut text, bytes.is_empty());
            self.decoder.take_if(|_| bytes.is_empty());
            self.input.consume(used);
            text.truncate(length);
            self.decoded = Cursor::new(text);
        }
        self.decoded.read(out)
    }
}

/// Hashes the names and values of a record's text. Replay journals keep these hashes.
#[derive(Default)]
pub struct TextDigest(SipHasher13);

impl TextDigest {
    pub fn add(&mut self, name: &str, value: &str) {
        for part in [&name.to_ascii_lowercase(), value] {
            self.0.write(part.as_bytes());
            self.0.write(b"\n");
        }
    }

    pub fn finish(&self) -> u128 {
        self.0.finish128().as_u128()
    }
}
