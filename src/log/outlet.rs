//! A thread that writes the lines, so that nobody else waits long for standard error.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const LINES_MAX: usize = 1024;
/// A line is normally written before its author goes on, so that a crash does not take it along.
const LINE_WAIT: Duration = Duration::from_millis(20);
const FINISH_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
struct State {
    /// Each with the number of lines that were dropped after it.
    lines: VecDeque<(String, u64)>,
    is_writing: bool,
}

impl State {
    fn is_busy(&mut self) -> bool {
        self.is_writing || !self.lines.is_empty()
    }
}

#[derive(Clone, Default)]
pub struct Outlet(Arc<(Mutex<State>, Condvar)>);

impl Outlet {
    /// `describe_loss` makes the line that stands for so many dropped ones.
    pub fn start(
        mut out: impl Write + Send + 'static,
        describe_loss: impl Fn(u64) -> String + Send + 'static,
    ) -> io::Result<Self> {
        let outlet = Self::default();
        let own = outlet.clone();
        std::thread::Builder::new().name("log".into()).spawn(move || {
            let mut write = |line: String| out.write_all((line + "\n").as_bytes()).is_ok();
            let mut lost = 0;
            loop {
                let (line, dropped) = own.take();
                lost += u64::from(!write(line)) + dropped;
                if lost > 0 && write(describe_loss(lost)) {
                    lost = 0;
                }
            }
        })?;
        Ok(outlet)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self) -> (String, u64) {
        let mut state = self.lock();
        loop {
            let next = state.lines.pop_front();
            state.is_writing = next.is_some();
            if let Some(next) = next {
                return next;
            }
            self.0.1.notify_all();
            state = self.0.1.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    /// Does not wait at all while an earlier line is unwritten.
    pub fn put(&self, line: String) {
        let mut state = self.lock();
        if let Some((_, dropped)) = state.lines.get_mut(LINES_MAX - 1) {
            *dropped += 1;
            return;
        }
        let was_busy = state.is_busy();
        state.lines.push_back((line, 0));
        if !was_busy {
            self.0.1.notify_all();
            drop(self.0.1.wait_timeout_while(state, LINE_WAIT, State::is_busy));
        }
    }

    pub fn finish(&self) {
        drop(self.0.1.wait_timeout_while(self.lock(), FINISH_WAIT, State::is_busy));
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_full_pipe_holds_nobody_up_and_every_line_is_written_or_counted() {
        let (reader, writer) = io::pipe().unwrap();
        let outlet = Outlet::start(writer, |lines| lines.to_string()).unwrap();
        (0..5000).for_each(|_| outlet.put("x".repeat(1000)));
        let (mut lines, mut written, mut lost) = (BufReader::new(reader).lines(), 0, 0);
        while written + lost < 5000 {
            match lines.next().unwrap().unwrap().parse::<u64>() {
                Ok(count) => lost += count,
                Err(_) => written += 1,
            }
        }
        assert!(written + lost == 5000 && lost > 0 && written >= LINES_MAX as u64);
    }
}
