//! Compiling conditions, and the regular expressions of `match`.

use regex::bytes::RegexBuilder;

use super::draft::{Draft, Kind};
use super::{Compiler, Result, record_type};
use crate::input::yaml::Node;
use crate::mapping::value::{Condition, Step, Table};

const PATTERNS_MAX: usize = 200;
/// Of a compiled pattern, and again of the cache that it fills.
const PATTERN_BYTES_MAX: usize = 1 << 20;

impl<'a> Compiler<'a> {
    /// All the tests of a map must hold, and one entry of a list.
    pub fn condition(&mut self, node: &Node<'a>) -> Result<Condition> {
        self.count(node)?;
        if node.is_list() {
            return node.some_items(|item| self.condition(item)).map(Condition::Any);
        }
        let mut all = Vec::new();
        for (key, node) in node.entries()? {
            match key {
                "record_type" => {
                    let types = node.some_items(record_type)?;
                    all.push(Condition::RecordType(
                        types.iter().fold(0, |bits, one| bits | 1 << one),
                    ));
                }
                "not" => all.push(Condition::Not(self.condition(&node)?.into())),
                "has" => all.extend(node.some_items(|item| self.presence(item))?),
                "lacks" => {
                    let each = node.some_items(|item| self.presence(item))?;
                    all.push(Condition::Not(Condition::Any(each).into()));
                }
                name => all.push(self.comparison(name, &node)?),
            }
        }
        if all.is_empty() {
            return Err(node.expected("a condition, such as {has: User-Name}"));
        }
        Ok(Condition::All(all))
    }

    fn presence(&mut self, node: &Node<'a>) -> Result<Condition> {
        gives(self.value(node)?)
    }

    /// `node` is a value, a list of them, or `{match: PATTERN}`.
    fn comparison(&mut self, name: &str, node: &Node<'a>) -> Result<Condition> {
        let mut drafts = self.named(name, node)?;
        for draft in &mut drafts {
            if node.text().is_err() && !node.is_list() {
                self.add_match(draft, node.fields(&["match"])?.require("match")?, true)?;
                continue;
            }
            let mut listed = Box::<Table>::default();
            for key in node.some_items(|item| draft.key(item.text()?, item))? {
                listed.insert(Some(key), Vec::new());
            }
            draft.push(Step::Table(listed), Kind::Text)?;
        }
        gives(drafts)
    }

    /// Its index among the plan's patterns.
    pub fn pattern(&mut self, node: &Node) -> Result<usize> {
        let text = super::draft::text(node)?;
        if let Some(index) = self.patterns.iter().position(|known| known.as_str() == text) {
            return Ok(index);
        }
        if self.patterns.len() == PATTERNS_MAX {
            return Err(node.error(format!("a mapping may have at most {PATTERNS_MAX} patterns")));
        }
        let mut builder = RegexBuilder::new(text);
        builder.size_limit(PATTERN_BYTES_MAX).dfa_size_limit(PATTERN_BYTES_MAX);
        self.patterns.push(builder.build().map_err(|error| {
            // The lines before the last draw the pattern.
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            node.error(format!("not a usable regular expression: {cause}"))
        })?);
        Ok(self.patterns.len() - 1)
    }
}

fn gives(drafts: Vec<Draft>) -> Result<Condition> {
    let finish = |mut draft: Draft| {
        // Nothing is lost when a value that is only looked at does not convert.
        draft.branch.origin = None;
        draft.finish()
    };
    drafts.into_iter().map(finish).collect::<Result<_>>().map(Condition::Gives)
}
