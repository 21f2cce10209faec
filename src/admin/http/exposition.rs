//! Prometheus's text format, version 0.0.4.

use std::fmt::{Display, Write};

use crate::histogram::{BOUNDS_US, Histogram};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
pub struct Exposition {
    pub text: String,
    /// Of the family that is being written.
    name: String,
}

impl Exposition {
    /// Each of these begins a family. Its name gets the prefix, and a counter's the suffix.
    pub fn counter(&mut self, name: &str, help: &str) -> &mut Self {
        self.family(&format!("{name}_total"), "counter", help)
    }

    pub fn gauge(&mut self, name: &str, help: &str) -> &mut Self {
        self.family(name, "gauge", help)
    }

    pub fn histogram(&mut self, name: &str, help: &str) -> &mut Self {
        self.family(name, "histogram", help)
    }

    fn family(&mut self, name: &str, kind: &str, help: &str) -> &mut Self {
        self.name = format!("radiam_{name}");
        let _ = writeln!(self.text, "# HELP {0} {help}\n# TYPE {0} {kind}", self.name);
        self
    }

    pub fn put(&mut self, labels: Labels, value: impl Display) {
        self.sample("", labels, value);
    }

    pub fn put_buckets(&mut self, labels: Labels, histogram: &Histogram) {
        let seconds = |us: u64| us as f64 / 1e6;
        let bounds = BOUNDS_US.iter().map(|&us| seconds(us).to_string()).chain(["+Inf".into()]);
        let mut total = 0;
        for (bound, count) in bounds.zip(histogram.counts) {
            total += count;
            self.sample("_bucket", &[labels, &[("le", &bound)]].concat(), total);
        }
        self.sample("_sum", labels, seconds(histogram.sum_us));
        self.sample("_count", labels, total);
    }

    fn sample(&mut self, suffix: &str, labels: Labels, value: impl Display) {
        let _ = write!(self.text, "{}{suffix}", self.name);
        for (index, (name, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            let _ = write!(self.text, "{}{name}=\"{text}\"", if index == 0 { '{' } else { ',' });
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}
