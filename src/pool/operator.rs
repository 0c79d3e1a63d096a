//! What an operator can do to a backend.

use std::time::Duration;

use super::{Note, Roster, Seat};
use crate::clock::Moment;
use crate::{placement, text};

#[derive(Clone, Copy)]
pub enum Operation {
    Drain { close_after: Option<Duration> },
    Enable,
    Weight(u16),
}

#[derive(Debug, thiserror::Error)]
pub enum OperationError {
    #[error("{0}")]
    UnknownBackend(String),
    #[error(transparent)]
    Placement(#[from] placement::Error),
}

impl Roster {
    /// A removed backend that still has connections can be operated on too, to close them.
    pub fn operate(
        &mut self,
        name: &str,
        operation: Operation,
        now: Moment,
    ) -> Result<(), OperationError> {
        let name = self.lookup(name)?.spec.name.clone();
        if let Operation::Weight(weight) = operation {
            let weights =
                self.seats.iter().map(|s| if s.spec.name == name { weight } else { s.weight() });
            self.config.placement().check(&weights.map(u32::from).collect::<Vec<_>>())?;
        }
        let seats = self.seats.iter_mut().chain(self.retired.iter_mut().map(|(seat, _)| seat));
        for seat in seats.filter(|seat| seat.spec.name == name) {
            if !seat.is_enabled() {
                seat.condition.returned_at = Some(now);
            }
            let condition = &mut seat.condition;
            self.notes.push(Note::info(match operation {
                Operation::Drain { close_after } => {
                    condition.draining = true;
                    condition.close_at =
                        close_after.map(|delay| now + delay).or(condition.close_at);
                    format!("{name} is draining")
                }
                Operation::Enable => {
                    (condition.draining, condition.close_at) = (false, None);
                    format!("{name} is enabled")
                }
                Operation::Weight(weight) => {
                    condition.weight = Some(weight).filter(|weight| *weight != seat.spec.weight);
                    format!("{name} has weight {weight}")
                }
            }));
        }
        self.changed = true;
        Ok(())
    }

    /// The backend that an operator means by a name or an address.
    pub fn lookup(&self, text: &str) -> Result<&Seat, OperationError> {
        let by_address = || self.every_seat().find(|seat| text.parse() == Ok(seat.spec.address));
        self.seat(text).or_else(by_address).ok_or_else(|| {
            let known = self.every_seat().map(|seat| &*seat.spec.name);
            OperationError::UnknownBackend(text::unknown("backend", text, known))
        })
    }
}
