//! Each event as one flat JSON object.

use std::fmt::{Debug, Write};

use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id};
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

use super::outlet::Outlet;
use super::{cut, timestamp};
use crate::text::safe_json;

pub struct Lines(pub &'static Outlet);

#[derive(Default)]
struct Fields(Vec<(&'static str, Value)>);

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.0.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.0.push((field.name(), value.into()));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.0.push((field.name(), cut(value).into()));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

pub fn line(level: &str, fields: impl IntoIterator<Item = (&'static str, Value)>) -> String {
    let mut line = format!(r#"{{"timestamp":"{}","level":"{level}""#, timestamp());
    for (key, value) in fields {
        let _ = write!(line, ",{}:{value}", Value::from(key));
    }
    safe_json(&(line + "}"))
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Lines {
    fn on_new_span(&self, attributes: &Attributes, id: &Id, context: Context<S>) {
        let Some(span) = context.span(id) else { return };
        let mut fields = Fields::default();
        attributes.record(&mut fields);
        // `copy{name="trial"}` becomes `"copy": "trial"`.
        for (key, _) in fields.0.iter_mut().filter(|(key, _)| *key == "name") {
            *key = span.name();
        }
        span.extensions_mut().insert(fields);
    }

    fn on_event(&self, event: &Event, context: Context<S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        for span in context.event_scope(event).into_iter().flatten() {
            if let Some(own) = span.extensions().get::<Fields>() {
                fields.0.extend_from_slice(&own.0);
            }
        }
        self.0.put(line(event.metadata().level().as_str(), fields.0));
    }
}
