//! A pool as an upgrade hands it over. Every later release must read these forms.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::backend::Condition;
use super::sources::Sources;
use super::{Backend, Pool, Probe, Roster, Seat, Spec};
use crate::clock::Moment;
use crate::config::{Name, PoolConfig};
use crate::tally::{Counts, Histogram};

/// A removed backend is kept this long for its connections, which come later in the handover.
const ARRIVAL_TIME: Duration = Duration::from_secs(12);

#[derive(Serialize, Deserialize)]
pub struct SavedRoster {
    ready: bool,
    sources: Sources,
    backends: Vec<SavedSeat>,
}

#[derive(Serialize, Deserialize)]
struct SavedSeat {
    spec: Spec,
    condition: Condition,
    last_probe: Option<Probe>,
    is_removed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct SavedCounts {
    counts: Counts,
    connect_time: Histogram,
    build_time: Histogram,
    backends: BTreeMap<Name, Counts>,
}

impl Roster {
    pub fn save(&self) -> SavedRoster {
        let backends = self.every_seat().map(|seat| SavedSeat {
            spec: seat.spec.clone(),
            condition: seat.condition.clone(),
            last_probe: seat.backend.last_probe(),
            is_removed: self.position(&seat.spec.name).is_none(),
        });
        SavedRoster {
            ready: self.ready,
            sources: self.sources.clone(),
            backends: backends.collect(),
        }
    }

    /// The saved state under a configuration that may have changed since.
    pub fn restore(config: Arc<PoolConfig>, saved: SavedRoster, now: Moment) -> Self {
        let mut roster = Self::new(config, now);
        roster.seats.clear();
        for SavedSeat { spec, condition, last_probe, is_removed } in saved.backends {
            let seat = Seat { backend: Backend::new(spec.name.clone()), spec, condition };
            seat.backend.set_last_probe(last_probe);
            if is_removed { roster.retired.push((seat, now)) } else { roster.seats.push(seat) }
        }
        roster.retired.sort_by(|a, b| a.0.spec.name.cmp(&b.0.spec.name));
        roster.index();
        (roster.ready, roster.sources) = (saved.ready, saved.sources);
        roster.reseat(now);
        roster.retired.iter_mut().for_each(|(_, removed_at)| *removed_at = now + ARRIVAL_TIME);
        roster.forget_unwanted_sources();
        roster.notes.clear();
        roster
    }
}

impl Pool {
    pub fn save_counts(&self) -> SavedCounts {
        let snapshot = self.snapshot();
        let backends =
            snapshot.every_seat().map(|s| (s.spec.name.clone(), s.backend.counts.save()));
        SavedCounts {
            counts: self.counts.save(),
            connect_time: self.connect_time.clone(),
            build_time: self.build_time.clone(),
            backends: backends.collect(),
        }
    }

    pub fn absorb_counts(&self, saved: &SavedCounts) {
        self.counts.absorb(&saved.counts);
        self.connect_time.absorb(&saved.connect_time);
        self.build_time.absorb(&saved.build_time);
        let snapshot = self.snapshot();
        for (name, counts) in &saved.backends {
            snapshot.seat(name).inspect(|seat| seat.backend.counts.absorb(counts));
        }
    }
}
