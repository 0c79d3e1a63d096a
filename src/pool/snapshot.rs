//! A pool at one instant: its backends, who is eligible, and the table. Never a mixture.

use std::net::SocketAddr;
use std::sync::Arc;

use super::census::Census;
use super::{Health, Roster, Seat};
use crate::config::{HashKey, Name, WhenAllDown};
use crate::placement::{Key, Member, Placement, Query};

/// What a connection's key is made from.
#[derive(Clone, Debug)]
pub struct Client {
    pub address: SocketAddr,
    /// The address that it connected to.
    pub destination: SocketAddr,
}

impl Client {
    pub fn new(address: SocketAddr, destination: SocketAddr) -> Self {
        Self { address, destination }
    }
}

pub struct Snapshot {
    roster: Roster,
    eligible: Vec<bool>,
    placement: Arc<Placement>,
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
        let members = members(&roster);
        let algorithm = roster.config.placement();
        let same_base = previous
            .filter(|old| old.config.placement() == algorithm && self::members(old) == members);
        if let Some(old) = same_base.filter(|old| old.eligible == eligible) {
            return Self {
                roster,
                eligible,
                placement: old.placement.clone(),
                census: old.census.clone(),
            };
        }
        let placement = match same_base {
            Some(old) => old.placement.with_eligible(|seat| eligible[seat]),
            None => Placement::new(algorithm, &members)
                .expect("a roster seats no more than its placement holds")
                .with_eligible(|seat| eligible[seat]),
        };
        let census = Census::of_table(
            &roster.seats,
            placement.table().unwrap_or(&[super::census::NOBODY]).into(),
        );
        Self { roster, eligible, placement: Arc::new(placement), census: Arc::new(census) }
    }

    /// The client's best eligible backend that `accept` takes.
    pub fn choose(&self, client: &Client, mut accept: impl FnMut(&Seat) -> bool) -> Option<&Seat> {
        let key = match self.config.hash_key() {
            HashKey::FiveTuple => Key::five_tuple(client.address, client.destination),
            HashKey::SourceIp => Key::source_ip(client.address.ip()),
        };
        let query = Query::new(key.as_bytes(), self.config.hash_seed());
        self.placement.find(&query, |seat| accept(&self.seats[seat])).map(|seat| &self.seats[seat])
    }

    /// Whether a client that is on `backend` would now be placed on another.
    pub fn is_misplaced(&self, client: &Client, backend: &Name) -> bool {
        self.choose(client, |_| true).is_some_and(|seat| seat.spec.name != *backend)
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub(super) fn shares_placement_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.census, &other.census)
    }
}

fn members(roster: &Roster) -> Vec<Member<'_>> {
    roster.seats.iter().map(|s| Member { name: &s.spec.name, weight: s.weight().into() }).collect()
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
