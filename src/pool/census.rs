//! Who owns each key: the ground for shares and for counting what a change moves.

use std::collections::HashMap;

use super::Seat;
use crate::config::Name;

/// The owner of a slot when no backend is eligible.
pub const NOBODY: u16 = u16::MAX;

pub struct Census {
    names: Vec<Name>,
    /// For each slot, the position of its backend among the seats.
    owners: Box<[u16]>,
    slots: Vec<u32>,
}

impl Census {
    pub(super) fn of_table(seats: &[Seat], owners: Box<[u16]>) -> Self {
        let mut slots = vec![0; seats.len()];
        for owner in owners.iter().filter(|owner| **owner != NOBODY) {
            slots[usize::from(*owner)] += 1;
        }
        Self { names: seats.iter().map(|seat| seat.spec.name.clone()).collect(), owners, slots }
    }

    pub fn size(&self) -> usize {
        self.owners.len()
    }

    /// The fraction of the keys that the backend in this seat owns.
    pub fn share(&self, seat: usize) -> f64 {
        f64::from(self.slots[seat]) / self.size() as f64
    }

    /// How many of our slots had another owner in `before`.
    pub fn moved_from(&self, before: &Self) -> usize {
        let now: HashMap<&Name, u16> = self.names.iter().zip(0..).collect();
        let renumbered: Vec<Option<u16>> =
            before.names.iter().map(|n| now.get(n).copied()).collect();
        let pairs = self.owners.iter().zip(before.owners.iter().cycle());
        pairs
            .filter(|(new, old)| {
                *renumbered.get(usize::from(**old)).unwrap_or(&Some(NOBODY)) != Some(**new)
            })
            .count()
    }
}
