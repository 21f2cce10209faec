//! The watchdog of one connection (RFC 3539 §3.4.1 and appendix A). DOWN is the peer's business.

use std::time::Duration;

use fastrand::Rng;

const ANSWERS_TO_REOPEN: i8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Okay,
    Suspect,
    Reopen { answers: i8 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    SendRequest,
    FailOver,
    Close,
}

pub struct Watchdog {
    pub state: State,
    pub deadline: Duration,
    is_pending: bool,
    pub tw_init: Duration,
    tw: Duration,
    rng: Rng,
}

impl Watchdog {
    /// The first connection goes straight to OKAY; a later one must first prove itself.
    pub fn start(
        is_first: bool,
        tw_init: Duration,
        rng: Rng,
        now: Duration,
    ) -> (Self, Option<Action>) {
        let state = if is_first { State::Okay } else { State::Reopen { answers: 0 } };
        let mut watchdog =
            Self { state, deadline: now, is_pending: !is_first, tw_init, tw: tw_init, rng };
        watchdog.restart(now);
        (watchdog, (!is_first).then_some(Action::SendRequest))
    }

    /// Tw is Twinit ± 2 s, or ± a third where Twinit is under the RFC's least of 6 s.
    fn restart(&mut self, now: Duration) {
        let jitter = (self.tw_init / 3).min(Duration::from_secs(2));
        self.tw = self.tw_init - jitter + jitter.mul_f64(2.0 * self.rng.f64());
        self.deadline = now + self.tw;
    }

    pub fn handle_message(&mut self, is_watchdog_answer: bool, now: Duration) -> Option<Action> {
        if is_watchdog_answer {
            self.is_pending = false;
        }
        match self.state {
            State::Reopen { .. } if !is_watchdog_answer => None,
            // A departure: the next request goes out at once and not after Tw, so that
            // reopening takes three round trips and not a minute.
            State::Reopen { answers } if answers + 1 < ANSWERS_TO_REOPEN => {
                self.state = State::Reopen { answers: answers + 1 };
                self.is_pending = true;
                self.restart(now);
                Some(Action::SendRequest)
            }
            _ => {
                self.state = State::Okay;
                self.deadline = now + self.tw;
                None
            }
        }
    }

    /// Call once `deadline` has passed.
    pub fn handle_timeout(&mut self, now: Duration) -> Option<Action> {
        self.restart(now);
        match self.state {
            State::Suspect => Some(Action::Close),
            _ if !self.is_pending => {
                self.is_pending = true;
                Some(Action::SendRequest)
            }
            State::Okay => {
                self.state = State::Suspect;
                Some(Action::FailOver)
            }
            State::Reopen { answers: ..0 } => Some(Action::Close),
            State::Reopen { .. } => {
                self.state = State::Reopen { answers: -1 };
                None
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start(is_first: bool) -> (Watchdog, Option<Action>) {
        Watchdog::start(is_first, Duration::from_secs(30), Rng::with_seed(1), Duration::ZERO)
    }

    fn expire(watchdog: &mut Watchdog) -> Option<Action> {
        let now = watchdog.deadline;
        let action = watchdog.handle_timeout(now);
        assert!((28..32).contains(&(watchdog.deadline - now).as_secs()));
        action
    }

    #[test]
    fn silence_leads_to_a_request_then_failover_then_close() {
        let (mut watchdog, action) = start(true);
        assert_eq!((watchdog.state, action), (State::Okay, None));
        assert_eq!(expire(&mut watchdog), Some(Action::SendRequest));
        assert_eq!(expire(&mut watchdog), Some(Action::FailOver));
        assert_eq!(expire(&mut watchdog), Some(Action::Close));
    }

    #[test]
    fn any_message_fails_a_suspect_peer_back() {
        let (mut watchdog, _) = start(true);
        expire(&mut watchdog);
        expire(&mut watchdog);
        watchdog.handle_message(false, watchdog.deadline);
        assert_eq!(watchdog.state, State::Okay);
    }

    #[test]
    fn reopening_takes_three_answers() {
        let (mut watchdog, action) = start(false);
        assert_eq!(action, Some(Action::SendRequest));
        assert_eq!(watchdog.handle_message(false, Duration::ZERO), None);
        for _ in 0..2 {
            assert_eq!(watchdog.handle_message(true, Duration::ZERO), Some(Action::SendRequest));
        }
        assert_eq!(watchdog.handle_message(true, Duration::ZERO), None);
        assert_eq!(watchdog.state, State::Okay);
    }

    #[test]
    fn a_silent_reopening_closes_after_two_periods() {
        let (mut watchdog, _) = start(false);
        assert_eq!(expire(&mut watchdog), None);
        assert_eq!(expire(&mut watchdog), Some(Action::Close));
    }
}
