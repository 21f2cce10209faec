//! Reading the text files that operators write, with errors that say where and why.

pub mod yaml;

use std::fmt;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

const FILE_BYTES_MAX: u64 = 32 << 20;

/// A fault in a file, shown as `file:line: key: message`.
#[derive(Clone, Debug, thiserror::Error)]
pub struct FileError {
    pub file: String,
    pub line: Option<usize>,
    pub message: String,
}

impl FileError {
    pub fn at(file: &str, line: usize, message: impl Into<String>) -> Self {
        Self { file: file.into(), line: Some(line), message: message.into() }
    }

    fn whole(file: &str, message: impl Into<String>) -> Self {
        Self { file: file.into(), line: None, message: message.into() }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.message),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

pub fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > FILE_BYTES_MAX {
        return Err(io::Error::other("it is larger than the limit of 32MiB"));
    }
    Ok(bytes)
}

pub fn read_text(path: &Path) -> Result<String, FileError> {
    let name = path.display().to_string();
    let bytes = read_bytes(path)
        .map_err(|error| FileError::whole(&name, format!("cannot read the file: {error}")))?;
    decode(&name, &bytes)
}

/// Text with LF line ends from UTF-8 or UTF-16, with or without a byte-order mark.
///
/// Bytes of a legacy code page become U+FFFD. They are harmless in a comment, and the YAML
/// reader refuses them in a value, where a wrong guess would change a secret.
pub fn decode(file: &str, bytes: &[u8]) -> Result<String, FileError> {
    let encoding = match (Encoding::for_bom(bytes), bytes) {
        (_, [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..]) => {
            return Err(FileError::whole(file, "the file is in UTF-32; save it as UTF-8"));
        }
        (Some((marked, _)), _) => marked,
        (None, [1..=255, 0, ..]) => UTF_16LE,
        (None, [0, 1..=255, ..]) => UTF_16BE,
        (None, _) => UTF_8,
    };
    let (text, _) = encoding.decode_with_bom_removal(bytes);
    // DOS editors end a file with Ctrl-Z.
    let text = text.trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n");
    match text.split('\n').position(|line| line.contains('\0')) {
        Some(index) => Err(FileError::at(file, index + 1, "expected text, found a NUL byte")),
        None => Ok(text),
    }
}

/// The candidate that `name` is most likely a slip for.
pub fn closest<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::osa_distance(&name, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= (name.len() / 4).clamp(1, 4))
        .min()
        .map(|(_, candidate)| candidate)
}

/// `; did you mean …?`, or nothing.
pub fn suggestion<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    closest(name, candidates).map_or_else(String::new, |found| format!("; did you mean `{found}`?"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_read_the_same_however_they_were_saved() {
        let utf16 = |text: &str, to: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(to).collect();
        let saved: [Vec<u8>; 5] = [
            "\u{feff}a: é\r\n".into(),
            "a: é\r".into(),
            utf16("\u{feff}a: é\r\n", u16::to_le_bytes),
            utf16("a: é\n", u16::to_le_bytes),
            utf16("a: é\n", u16::to_be_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode("f", &bytes).unwrap(), "a: é\n");
        }
    }
}
