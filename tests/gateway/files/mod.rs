//! `radiam translate` and `radiam replay`.

mod peers;
mod replay;
mod translate;

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::harness::gateway::radiam;
use crate::harness::outside::value;

/// Tue Mar  4 09:05:01 UTC 2025.
const MOMENT: u32 = 1_741_079_101;

/// An entry of a detail file. It has no heading, which Timestamp makes needless.
fn entry(source: &str, session: &str, status: &str, secs: u32, more: &str) -> String {
    format!(
        "Acct-Status-Type = {status}\nAcct-Session-Id = \"{session}\", {more}\n\
         Client-IP-Address = {source}\nTimestamp = {}\n\n",
        MOMENT + secs
    )
}

fn usage(secs: u32, octets: u32) -> String {
    format!("Acct-Session-Time = {secs}, Acct-Input-Octets = {octets}")
}

struct Translation {
    code: Option<i32>,
    acrs: Vec<Value>,
    stderr: String,
}

impl Translation {
    fn of(folder: &Path, arguments: &[&str]) -> Self {
        let (code, process) = radiam(folder, &[&["translate", "--json"], arguments].concat());
        let parse = |line: &str| line.parse::<Value>().unwrap()["avps"].take();
        Self { code, acrs: process.stdout().lines().map(parse).collect(), stderr: process.stderr() }
    }

    fn of_text(folder: &Path, text: impl AsRef<[u8]>, arguments: &[&str]) -> Self {
        fs::write(folder.join("input"), text).unwrap();
        Self::of(folder, &[arguments, &["input"]].concat())
    }

    /// The value of one AVP in each ACR.
    fn column(&self, name: &str) -> Value {
        self.acrs.iter().map(|avps| value(avps, name).clone()).collect()
    }
}

#[track_caller]
fn assert_lines(output: &str, wanted: &[&str]) {
    for line in wanted {
        assert!(output.lines().any(|own| own.trim() == *line), "no {line:?} in\n{output}");
    }
}
