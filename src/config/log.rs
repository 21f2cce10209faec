//! The `log` section.

use super::Result;
use crate::input::yaml::Node;
use crate::log::{Format, Level, Settings};

pub fn read(node: &Node) -> Result<Settings> {
    let fields = node.fields(&["format", "level"])?;
    let formats = [("text", Format::Text), ("json", Format::Json)];
    let levels = [("error", Level::Error), ("warn", Level::Warn), ("info", Level::Info)];
    Ok(Settings {
        format: fields.optional("format", |node| node.choice(&formats))?.unwrap_or_default(),
        level: fields.optional("level", |node| node.choice(&levels))?.unwrap_or_default(),
    })
}
