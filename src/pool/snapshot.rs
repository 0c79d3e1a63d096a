//! A pool at one instant: its backends, who is eligible, and the table. Never a mixture.

use std::sync::Arc;

use super::census::Census;
use super::tier::{self, Tier};
use super::{Health, Roster};
use crate::clock::Moment;
use crate::config::WhenAllDown;

pub struct Snapshot {
    roster: Roster,
    /// By seat.
    pub(super) eligible: Vec<bool>,
    pub(super) tiers: Vec<Tier>,
    /// When the last slow start ends.
    pub(super) warm_at: Moment,
    census: Arc<Census>,
}

impl std::ops::Deref for Snapshot {
    type Target = Roster;

    fn deref(&self) -> &Roster {
        &self.roster
    }
}

impl Snapshot {
    /// Reuses whatever of `previous` still holds.
    pub fn build(roster: Roster, previous: Option<&Self>) -> Self {
        let eligible = eligibility(&roster);
        let reusable = previous.map(|old| (&old.roster, &old.tiers[..], &old.eligible[..]));
        let tiers = tier::build(&roster, &eligible, reusable);
        let latest = roster.seats.iter().filter_map(|seat| seat.condition.returned_at).max();
        let warm_at = latest
            .zip(roster.config.slow_start)
            .map_or(Moment::default(), |(at, span)| at + span.0);
        let mut snapshot = Self { roster, eligible, tiers, warm_at, census: Arc::default() };
        snapshot.census = match previous.filter(|old| old.places_as(&snapshot)) {
            Some(old) => old.census.clone(),
            None => Arc::new(Census::take(&snapshot)),
        };
        snapshot
    }

    pub fn has_eligible(&self) -> bool {
        self.serving_tier().is_some()
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    /// The same on instances that place alike.
    pub fn fingerprint(&self) -> String {
        format!("{:016x}", self.census.fingerprint)
    }

    /// The tier that gets every key while it has room.
    pub(super) fn serving_tier(&self) -> Option<&Tier> {
        self.tiers.iter().find(|tier| tier.eligible_weight > 0)
    }

    pub(super) fn shares_placement_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.census, &other.census)
    }

    pub(super) fn hashes_as(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.config, &other.config);
        (ours.hash_key(), ours.hash_seed()) == (theirs.hash_key(), theirs.hash_seed())
    }

    fn places_as(&self, other: &Self) -> bool {
        let same =
            |(a, b): (&Tier, &Tier)| Arc::ptr_eq(&a.placement, &b.placement) && a.seats == b.seats;
        self.hashes_as(other)
            && self.tiers.len() == other.tiers.len()
            && self.tiers.iter().zip(&other.tiers).all(same)
    }
}

/// A backend that is not yet probed is trusted at the start, and later only if nobody is up.
fn eligibility(roster: &Roster) -> Vec<bool> {
    let with = |allowed: &[Health]| -> Vec<bool> {
        let seats = roster.seats.iter();
        seats.map(|seat| seat.is_enabled() && allowed.contains(&seat.condition.health)).collect()
    };
    let ladder = [Health::Up, Health::Unknown, Health::Down];
    let first = if roster.ready { 1 } else { 2 };
    let last = if roster.config.when_all_down == WhenAllDown::TryAll { 3 } else { 2 };
    let mut rungs = (first..=last).map(|length| with(&ladder[..length]));
    rungs.find(|eligible| eligible.contains(&true)).unwrap_or_else(|| with(&[]))
}
