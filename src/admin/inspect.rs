//! The gateway's side of `radiam trace` and `radiam session`.

use std::sync::Arc;

use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::control::Answers;
use crate::gateway::handle::Handle;
use crate::session::{Cursor, Subject};
use crate::trace::{Trace, show};

/// Answers with a list of sessions for each step, and with `null` once all have been looked at.
pub async fn sessions(subject: Subject, gateway: Handle, mut answers: Answers) -> Option<()> {
    let (wanted, mut next) = (Arc::new(subject), Some(Cursor::default()));
    while let Some(cursor) = next {
        let subject = wanted.clone();
        let (found, rest) =
            gateway.visit(move |engine, now| engine.search_sessions(&subject, cursor, now)).await?;
        answers.send(&found).await?;
        next = rest;
    }
    answers.send(&Value::Null).await
}

/// Answers with `null` once the trace runs, and then with its events until the client leaves.
pub async fn trace(
    subject: Subject,
    is_json: bool,
    gateway: Handle,
    mut answers: Answers,
) -> Option<()> {
    let trace = Arc::new(Trace::new(subject));
    let own = trace.clone();
    if let Err(cause) = gateway.visit(|engine, _| engine.begin_trace(own)).await? {
        return answers.refuse(&cause.to_string()).await;
    }
    relay(&trace, is_json, &gateway, answers).await;
    gateway.visit(move |engine, _| engine.end_trace(&trace)).await
}

/// A reader may take as long as it likes, since the trace's queue is bounded.
async fn relay(trace: &Trace, is_json: bool, gateway: &Handle, mut answers: Answers) -> Option<()> {
    answers.send(&Value::Null).await?;
    let mut byte = [0];
    loop {
        let events = tokio::select! {
            events = trace.take() => events,
            _ = answers.0.read(&mut byte) => return None,
        };
        let config = gateway.visit(|engine, _| engine.config_in_force()).await?;
        let lines = tokio::task::spawn_blocking(move || show::lines(&events, &config, is_json));
        answers.0.write_all(lines.await.ok()?.as_bytes()).await.ok()?;
    }
}
