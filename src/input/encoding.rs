//! From the bytes of a file, however it was saved, to its text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::FileError;

const BOM: &[u8] = "\u{feff}".as_bytes();

/// Text with LF line ends from UTF-8, UTF-16 or Windows-1252, of which Latin-1 is a part.
///
/// A secret must not be read this way: see `secret_line` and `Node::secret`.
pub fn decode(file: &str, bytes: &[u8]) -> Result<String, FileError> {
    Ok(to_text(&normalize(file, bytes)?).into_owned())
}

/// LF line ends, no byte-order mark and UTF-8 for UTF-16. The bytes of a code page stay as they are.
pub fn normalize(file: &str, bytes: &[u8]) -> Result<Vec<u8>, FileError> {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..]) => {
            return Err(FileError::whole(file, "the file is in UTF-32; save it as UTF-8"));
        }
        (Some((marked, _)), _) => marked,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, _) => UTF_8,
    };
    let wide = (encoding != UTF_8).then(|| encoding.decode_without_bom_handling(bytes).0);
    let mut rest = wide.as_deref().map_or(bytes, str::as_bytes);
    // DOS editors end a file with Ctrl-Z.
    while let [before @ .., 0x1a] = rest {
        rest = before;
    }
    let mut out = Vec::with_capacity(rest.len());
    for number in 1.. {
        // Joining files leaves their marks at the start of lines.
        while let Some(after) = rest.strip_prefix(BOM) {
            rest = after;
        }
        let end = memchr::memchr3(b'\n', b'\r', 0, rest).unwrap_or(rest.len());
        out.extend_from_slice(&rest[..end]);
        rest = match &rest[end..] {
            [] => break,
            [0, ..] => return Err(FileError::at(file, number, "expected text, found a NUL byte")),
            [b'\r', b'\r', b'\n', after @ ..] | [b'\r', b'\n', after @ ..] | [_, after @ ..] => {
                after
            }
        };
        out.push(b'\n');
    }
    Ok(out)
}

/// Each character, and whether it is a guess. What is valid UTF-8 is taken for that, so a file
/// that two editors have written to reads right throughout.
fn characters(bytes: &[u8]) -> impl Iterator<Item = (char, bool)> {
    let guess = |&byte| {
        let character = WINDOWS_1252.decode_without_bom_handling(&[byte]).0.chars().next();
        (character.unwrap_or(char::REPLACEMENT_CHARACTER), true)
    };
    bytes.utf8_chunks().flat_map(move |chunk| {
        chunk.valid().chars().map(|valid| (valid, false)).chain(chunk.invalid().iter().map(guess))
    })
}

/// UTF-8 as it is, and any other byte as Windows-1252.
pub fn to_text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| characters(bytes).map(|(c, _)| c).collect(), Cow::from)
}

/// The characters that `to_text` guesses, in order, each with its line from 1 and column from 0.
pub(super) fn guesses(bytes: &[u8]) -> Vec<((usize, usize), char)> {
    let lines = bytes.split(|&byte| byte == b'\n').zip(1..).filter(|(line, _)| !line.is_ascii());
    lines
        .flat_map(|(line, number)| {
            let guessed = characters(line).enumerate().filter(|(_, (_, is_guess))| *is_guess);
            guessed.map(move |(column, (character, _))| ((number, column), character))
        })
        .collect()
}

pub(super) const AMBIGUOUS_SECRET: &str = "the secret is not UTF-8, and the NAS may hold it in \
    either encoding: save the file as UTF-8 if the NAS uses that, or give its bytes as `secret_hex`";

/// The secret in a file of one line. The error names no part of the file.
pub fn secret_line(bytes: &[u8]) -> Result<String, &'static str> {
    let bytes = normalize("", bytes).map_err(|_| "the file is not text in UTF-8 or UTF-16")?;
    let text = str::from_utf8(&bytes).ok().filter(|text| !text.contains('\u{fffd}'));
    let mut lines = text.ok_or(AMBIGUOUS_SECRET)?.lines().filter(|line| !line.trim().is_empty());
    match (lines.next(), lines.next()) {
        (None, _) => Err("the file is empty"),
        (Some(line), None) => Ok(line.into()),
        _ => Err("the file has more than one line"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_read_the_same_however_they_were_saved() {
        let utf16 = |text: &str, to: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to).collect();
        let saved: [Vec<u8>; 8] = [
            "a: é€\r\r\n".into(),
            "\u{feff}a: é€\r\n".into(),
            "a: é€\r\x1a".into(),
            utf16("\u{feff}a: é€\r\n", u16::to_le_bytes),
            utf16("a: é€\n", u16::to_le_bytes),
            utf16("a: é€\n", u16::to_be_bytes),
            b"a: \xe9\x80\r\n".into(),
            b"a: \xc3\xa9\x80\n".into(),
        ];
        for bytes in saved {
            assert_eq!(decode("f", &bytes).unwrap(), "a: é€\n");
        }
    }
}
