//! A backend's traffic over the last minutes, for the status page.

use std::collections::VecDeque;
use std::time::Duration;

use crate::clock::Moment;

pub const STEP: Duration = Duration::from_secs(5);
const STEPS: usize = 60;

#[derive(Default)]
pub struct History {
    /// When the total was last noted, and what it was.
    last: Option<(Moment, u64)>,
    /// Bytes a second, oldest first.
    rates: VecDeque<f32>,
}

impl History {
    pub fn note(&mut self, total: u64, now: Moment) {
        if let Some((then, before)) = self.last.replace((now, total)) {
            if self.rates.len() == STEPS {
                self.rates.pop_front();
            }
            self.rates
                .push_back(total.saturating_sub(before) as f32 / now.since(then).as_secs_f32());
        }
    }

    pub fn rates(&self) -> Vec<u64> {
        self.rates.iter().map(|rate| rate.round() as u64).collect()
    }
}
