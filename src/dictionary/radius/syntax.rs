//! The dictionary syntax of FreeRADIUS 3, and of the radiusclient libraries that SIP servers use.

use std::collections::HashSet;
use std::path::Path;

use super::{AttributeDefinition, AttributeId, AttributeType, Meaning, Obstacle, RadiusDictionary};
use crate::dictionary::{NamedValues, clash, quoted};
use crate::input::{self, FileError, Includes};
use crate::radius::nested::{VendorFormat, is_extended};

/// The blocks that a line stands in.
#[derive(Clone, Copy, Default)]
struct Block {
    vendor: Option<u32>,
    extended_outer: Option<u8>,
    tlv_depth: usize,
}

/// A VALUE may come before its ATTRIBUTE, even in an earlier file.
struct EarlyValue {
    attribute: String,
    name: String,
    number: i64,
    /// If the attribute never comes.
    warning: FileError,
}

struct Reader<'a> {
    dictionary: &'a mut RadiusDictionary,
    includes: &'a mut Includes,
    early_values: Vec<EarlyValue>,
}

type Place<'a> = (&'a str, usize);

impl RadiusDictionary {
    pub(in crate::dictionary) fn read_within(
        &mut self,
        file: &str,
        text: &str,
        includes: &mut Includes,
    ) -> Result<(), FileError> {
        let mut reader = Reader { dictionary: self, includes, early_values: Vec::new() };
        reader.read_file(file, text)?;
        let mut unknown = HashSet::new();
        for value in reader.early_values {
            if !self.define_value(&value.attribute, &value.name, value.number)
                && unknown.insert(value.attribute)
            {
                self.warnings.add(|| value.warning);
            }
        }
        Ok(())
    }
}

impl Reader<'_> {
    fn read_file(&mut self, file: &str, text: &str) -> Result<(), FileError> {
        let mut block = Block::default();
        for (line, number) in text.lines().zip(1..) {
            let line = line.split('#').next().unwrap_or_default().trim();
            let (keyword, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
            match keyword.to_ascii_uppercase().as_str() {
                "" => {}
                "$INCLUDE" => self.include(rest, false, (file, number))?,
                "$INCLUDE-" | "$-INCLUDE" => self.include(rest, true, (file, number))?,
                keyword => {
                    let words = Vec::from_iter(rest.split_whitespace());
                    self.read_line(keyword, &words, &mut block, (file, number))
                        .map_err(|cause| FileError::at(file, number, cause))?;
                }
            }
        }
        Ok(())
    }

    fn include(&mut self, name: &str, is_optional: bool, place: Place) -> Result<(), FileError> {
        let path = Path::new(place.0).with_file_name("").join(name.trim().trim_matches('"'));
        let file = path.display().to_string();
        match self.includes.enter(&path) {
            Ok(bytes) => self.read_file(&file, &input::decode(&file, &bytes)?)?,
            Err(error) if is_optional && error.is_missing() => return Ok(()),
            Err(error) => {
                let message = format!("cannot include {}: {error}", quoted(&file));
                return Err(FileError::at(place.0, place.1, message));
            }
        }
        self.includes.leave();
        Ok(())
    }

    fn read_line(
        &mut self,
        keyword: &str,
        words: &[&str],
        block: &mut Block,
        place: Place,
    ) -> Result<(), String> {
        let unknown = |name| format!("unknown attribute {}", quoted(name));
        let stands = match (keyword, words) {
            ("ATTRIBUTE", &[name, code, data_type, ref flags @ ..]) => {
                self.read_attribute(name, code, data_type, flags, *block)?
            }
            ("ALIAS", &[name, other]) => {
                let meaning = self.dictionary.by_lowercase_name.get(&other.to_lowercase());
                self.dictionary.define_name(name, *meaning.ok_or_else(|| unknown(other))?)
            }
            ("VALUE", &[attribute, name, value]) => {
                let number = value.parse().or_else(|_| number(value).map(i64::from))?;
                if !self.dictionary.define_value(attribute, name, number) {
                    let warning = FileError::at(place.0, place.1, unknown(attribute));
                    let (attribute, name) = (attribute.into(), name.into());
                    self.early_values.push(EarlyValue { attribute, name, number, warning });
                }
                true
            }
            ("VENDOR", &[name, id, ref format @ ..]) => {
                let id = number(id)?;
                self.dictionary.vendors.insert(name.to_lowercase(), id);
                let Some(format) = format.first() else { return Ok(()) };
                let format = vendor_format(format).ok_or("expected format=1|2|4,0|1|2[,c]")?;
                self.dictionary.define_format(id, format)
            }
            _ => return self.read_block(keyword, words, block),
        };
        if !stands {
            self.dictionary.warnings.add(|| FileError::at(place.0, place.1, clash(words[0])));
        }
        Ok(())
    }

    fn read_block(&self, keyword: &str, words: &[&str], block: &mut Block) -> Result<(), String> {
        match (keyword, words) {
            ("BEGIN-VENDOR", [name, format @ ..]) => {
                let vendor = Some(self.vendor(name)?);
                let outer = |format: &&str| {
                    extended_outer(format).ok_or("expected format=Extended-Vendor-Specific-1 to -6")
                };
                let extended_outer = format.first().map(outer).transpose()?;
                *block = Block { vendor, extended_outer, tlv_depth: 0 };
            }
            ("END-VENDOR", [_]) => *block = Block::default(),
            ("BEGIN-TLV", [_]) => block.tlv_depth += 1,
            ("END-TLV", [_]) => {
                block.tlv_depth = block.tlv_depth.checked_sub(1).ok_or("no BEGIN-TLV is open")?
            }
            ("ATTRIBUTE", _) => return Err("expected ATTRIBUTE name number type".into()),
            ("VALUE", _) => return Err("expected VALUE attribute name number".into()),
            _ => return Err("expected ATTRIBUTE, VALUE, VENDOR, BEGIN-VENDOR or END-VENDOR".into()),
        }
        Ok(())
    }

    fn vendor(&self, name: &str) -> Result<u32, String> {
        let vendor = self.dictionary.vendors.get(&name.to_lowercase());
        vendor.copied().ok_or_else(|| format!("unknown vendor {}", quoted(name)))
    }

    /// Returns false if a built-in attribute of another number has the name.
    fn read_attribute(
        &mut self,
        name: &str,
        code: &str,
        data_type: &str,
        flags: &[&str],
        mut block: Block,
    ) -> Result<bool, String> {
        let data_type = AttributeType::parse(&data_type.to_ascii_lowercase())
            .ok_or_else(|| format!("unknown type {}", quoted(data_type)))?;
        let (mut has_tag, mut is_encrypted, mut is_internal) = (false, false, false);
        for flag in flags.iter().flat_map(|word| word.split(',')) {
            let (key, value) = flag.split_once('=').unwrap_or((flag, ""));
            match key.to_ascii_lowercase().as_str() {
                "has_tag" => has_tag = true,
                "encrypt" => is_encrypted |= value != "0",
                "secret" => is_encrypted = true,
                "virtual" | "internal" => is_internal = true,
                "array" | "concat" | "" => {}
                "vendor" => block.vendor = Some(self.vendor(value)?),
                // Before there were blocks, the vendor's name stood here.
                _ => {
                    let unknown = |_| format!("unknown flag or vendor {}", quoted(flag));
                    block.vendor = Some(self.vendor(flag).map_err(unknown)?);
                }
            }
        }
        let numbers = code.split('.').map(number).collect::<Result<Vec<_>, _>>()?;
        let id = if is_internal { Err(Obstacle::Internal) } else { self.id(&numbers, block) };
        Ok(match id {
            Ok(id) => {
                let (name, values) = (name.into(), NamedValues::default());
                let definition = AttributeDefinition { name, id, data_type, has_tag, values };
                self.dictionary.define(definition, is_encrypted)
            }
            Err(obstacle) => self.dictionary.define_name(name, Meaning::Unusable(obstacle)),
        })
    }

    /// A number that its field in a packet cannot hold is one for the server's own use.
    fn id(&self, numbers: &[u32], block: Block) -> Result<AttributeId, Obstacle> {
        let byte = |number| u8::try_from(number).map_err(|_| Obstacle::Internal);
        match (block.vendor, block.extended_outer, numbers) {
            _ if block.tlv_depth > 0 => Err(Obstacle::Member),
            (None, _, &[kind]) => Ok(AttributeId::Standard(byte(kind)?)),
            (None, _, &[outer, kind]) if is_extended(byte(outer)?) => {
                Ok(AttributeId::Extended { outer: byte(outer)?, vendor: 0, kind: byte(kind)? })
            }
            (None, _, &[outer, 26, vendor, kind]) if is_extended(byte(outer)?) => {
                Ok(AttributeId::Extended { outer: byte(outer)?, vendor, kind: byte(kind)? })
            }
            (Some(vendor), None, &[kind]) | (None, _, &[26, vendor, kind]) => {
                let format = self.dictionary.formats.get(&vendor).copied().unwrap_or_default();
                let fits = u64::from(kind) >> (8 * format.type_bytes) == 0;
                fits.then_some(AttributeId::Vendor { vendor, kind }).ok_or(Obstacle::Internal)
            }
            (Some(vendor), Some(outer), &[kind]) => {
                Ok(AttributeId::Extended { outer, vendor, kind: byte(kind)? })
            }
            _ => Err(Obstacle::Member),
        }
    }
}

fn number(word: &str) -> Result<u32, String> {
    match word.strip_prefix("0x").or(word.strip_prefix("0X")) {
        Some(digits) => u32::from_str_radix(digits, 16),
        None => word.parse(),
    }
    .map_err(|_| format!("expected a number, found {}", quoted(word)))
}

fn extended_outer(word: &str) -> Option<u8> {
    let word = word.to_ascii_lowercase();
    let space = word.strip_prefix("format=").or(word.strip_prefix("parent="))?;
    let space: u8 = space.strip_prefix("extended-vendor-specific-")?.parse().ok()?;
    space.checked_add(240).filter(|&outer| is_extended(outer))
}

fn vendor_format(word: &str) -> Option<VendorFormat> {
    match *word.to_ascii_lowercase().strip_prefix("format=")?.split(',').collect::<Vec<_>>() {
        [kind @ ("1" | "2" | "4"), length @ ("0" | "1" | "2"), ref rest @ ..] => {
            Some(VendorFormat {
                type_bytes: kind.parse().ok()?,
                length_bytes: length.parse().ok()?,
                has_continuation: rest == ["c"],
            })
        }
        _ => None,
    }
}
