//! The result of a run.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use nix::errno::Errno;
use serde::Serialize;

/// At the end of a run, `sent` is the sum of `answered` and `unanswered`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    /// Records, not packets.
    pub sent: u64,
    pub answered: u64,
    pub unanswered: u64,
    pub retransmissions: u64,
    /// Malformed, of the wrong code, or with a wrong authenticator.
    pub bad_responses: u64,
    /// Authentic, but for a request that was already answered, replaced or given up.
    pub late_responses: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    Completed,
    Interrupted,
    /// The server answered nothing, so the remaining records were not sent.
    GaveUp,
}

/// In milliseconds, to three significant digits.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
}

/// The likely reason for unanswered records.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("responses failed verification: most likely a wrong shared secret")]
    BadResponses,
    #[error("the target's port was closed: the server is down, or listens elsewhere")]
    PortClosed,
    #[error("the network reported an error: {}", .0.desc())]
    Network(Errno),
    #[error("responses came after the timeout: the server is slower than --timeout allows")]
    Slow,
    #[error(
        "nothing came back: most likely a wrong shared secret, a server that does not know this \
         client's address, or a firewall"
    )]
    Silence,
    #[error("the server is overloaded or cannot store records, or the network loses packets")]
    Loss,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub counts: Counts,
    pub seconds: f64,
    /// Records answered in a second, up to the end of the run's duration if it has one.
    pub rate: f64,
    /// None if nothing was answered.
    pub latency_ms: Option<Latency>,
    pub ending: Ending,
    /// None if everything was answered.
    #[serde(skip)]
    pub cause: Option<Cause>,
}

impl Report {
    pub(super) fn new(
        counts: Counts,
        latency_micros: &Histogram<u64>,
        elapsed: Duration,
        rate: f64,
        ending: Ending,
        network_error: Option<Errno>,
    ) -> Self {
        let [p50, p90, p99, p99_9, max] = [0.5, 0.9, 0.99, 0.999, 1.0]
            .map(|quantile| latency_micros.value_at_quantile(quantile) as f64 / 1000.0);
        let cause = match network_error {
            _ if counts.bad_responses > 0 => Cause::BadResponses,
            Some(Errno::ECONNREFUSED) => Cause::PortClosed,
            Some(error) => Cause::Network(error),
            None if counts.late_responses > 0 => Cause::Slow,
            None if counts.answered == 0 => Cause::Silence,
            None => Cause::Loss,
        };
        let seconds = elapsed.as_micros().max(1) as f64 / 1e6;
        Self {
            counts,
            seconds,
            rate: (rate * 10.0).round() / 10.0,
            latency_ms: (counts.answered > 0).then_some(Latency { p50, p90, p99, p99_9, max }),
            ending,
            cause: (counts.unanswered > 0).then_some(cause),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = [
            ("sent", self.counts.sent),
            ("answered", self.counts.answered),
            ("unanswered", self.counts.unanswered),
            ("retransmissions", self.counts.retransmissions),
            ("bad responses", self.counts.bad_responses),
            ("late responses", self.counts.late_responses),
        ];
        rows.iter().try_for_each(|(name, count)| writeln!(f, "{name:<17}{count}"))?;
        let ending = match self.ending {
            Ending::Completed => "",
            Ending::Interrupted => " (interrupted)",
            Ending::GaveUp => " (gave up)",
        };
        writeln!(f, "{:<17}{:.3}s{ending}", "time", self.seconds)?;
        writeln!(f, "{:<17}{} records/s", "rate", self.rate)?;
        if let Some(Latency { p50, p90, p99, p99_9, max }) = self.latency_ms {
            write!(f, "{:<17}p50 {p50:.2}  p90 {p90:.2}  p99 {p99:.2}", "latency (ms)")?;
            writeln!(f, "  p99.9 {p99_9:.2}  max {max:.2}")?;
        }
        Ok(())
    }
}
