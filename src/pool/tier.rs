//! The backends of one priority and locality, which are placed on their own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Roster;
use crate::clock::Moment;
use crate::config::MAX_PRIORITIES;
use crate::placement::{Member, Placement};

pub struct Tier {
    pub priority: u16,
    /// The seat of each member of the placement.
    pub seats: Vec<usize>,
    pub placement: Arc<Placement>,
    pub eligible_weight: u64,
    /// The earliest `returned_at` among the eligible members.
    pub warmest: Option<Moment>,
}

/// The tiers, best first. Tables are taken from `previous` wherever they still hold.
pub fn build(
    roster: &Roster,
    eligible: &[bool],
    previous: Option<(&Roster, &[Tier], &[bool])>,
) -> Vec<Tier> {
    let algorithm = roster.config.placement();
    let previous = previous.filter(|(old, ..)| old.config.placement() == algorithm);
    let tiers = group(roster).into_iter().map(|((priority, _), seats)| {
        let members = members(roster, &seats);
        let is_eligible = |member: usize| eligible[seats[member]];
        let same_members = previous.and_then(|(old, tiers, was_eligible)| {
            let tier = tiers.iter().find(|tier| self::members(old, &tier.seats) == members)?;
            let unchanged =
                tier.seats.iter().zip(0..).all(|(seat, m)| was_eligible[*seat] == is_eligible(m));
            Some((&tier.placement, unchanged))
        });
        let placement = match same_members {
            Some((old, true)) => old.clone(),
            Some((old, false)) => Arc::new(old.with_eligible(is_eligible)),
            None => {
                let base =
                    Placement::new(algorithm, &members).expect("a roster seats only what fits");
                Arc::new(base.with_eligible(is_eligible))
            }
        };
        let serving = seats.iter().filter(|seat| eligible[**seat]).map(|seat| &roster.seats[*seat]);
        let eligible_weight = serving.clone().map(|seat| u64::from(seat.weight())).sum();
        let warmest =
            serving.map(|seat| seat.condition.returned_at).min().unwrap_or(Some(Moment::NEVER));
        Tier { priority, seats, placement, eligible_weight, warmest }
    });
    tiers.collect()
}

/// Seats by priority, and then by whether they are outside a preferred zone. Discovery may give
/// more priorities than the limit: the worst ones then share a tier.
fn group(roster: &Roster) -> BTreeMap<(u16, bool), Vec<usize>> {
    let priorities: BTreeSet<u16> = roster.seats.iter().map(|seat| seat.spec.priority).collect();
    let worst = priorities.into_iter().nth(MAX_PRIORITIES - 1).unwrap_or(u16::MAX);
    let zone = &roster.config.local_zone;
    let mut groups = BTreeMap::<_, Vec<usize>>::new();
    for (position, seat) in roster.seats.iter().enumerate() {
        let is_remote = zone.is_some() && seat.spec.zone != *zone;
        groups.entry((seat.spec.priority.min(worst), is_remote)).or_default().push(position);
    }
    groups
}

fn members<'a>(roster: &'a Roster, seats: &[usize]) -> Vec<Member<'a>> {
    let seats = seats.iter().map(|seat| &roster.seats[*seat]);
    seats.map(|seat| Member { name: &seat.spec.name, weight: seat.weight().into() }).collect()
}
