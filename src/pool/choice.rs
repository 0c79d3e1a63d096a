//! Choosing a backend for a client. Traffic, `explain`, `plan` and `rebalance` all come through here.

use std::net::SocketAddr;

use super::tier::Tier;
use super::{Health, Seat, Snapshot};
use crate::clock::Moment;
use crate::config::{HashKey, Name};
use crate::placement::{Key, Query};

/// What a connection's key is made from.
#[derive(Clone, Debug)]
pub struct Client {
    pub address: SocketAddr,
    /// The address that it connected to.
    pub destination: SocketAddr,
    /// From its TLS ClientHello, in lower case.
    pub server_name: Option<Name>,
}

impl Client {
    pub fn new(address: SocketAddr, destination: SocketAddr) -> Self {
        Self { address, destination, server_name: None }
    }
}

/// What a choice depends on beside the snapshot.
pub struct Occasion<'a> {
    pub now: Moment,
    pub turn: u64,
    /// The pool's open connections, this one included.
    pub open: &'a dyn Fn() -> u32,
}

impl Occasion<'_> {
    /// An idle pool in which every slow start is over.
    pub const AT_REST: Self = Self { now: Moment::NEVER, turn: 0, open: &|| 1 };
}

/// Slow start and the load bound steer clients, and never refuse one. Where they rule out a whole
/// priority, it is gone through again with one of them less.
#[derive(Clone, Copy, PartialEq)]
enum Heed {
    SlowStartAndBound,
    Bound,
    Neither,
}

/// Where a client goes, and why.
#[derive(Default)]
pub struct Account {
    pub slot: Option<usize>,
    pub candidates: Vec<Name>,
    pub skipped: Vec<(Name, &'static str)>,
}

impl Snapshot {
    /// Offers the eligible backends to `claim`, best first, until it takes one. Each comes with the
    /// number of connections that it may have at most.
    pub fn choose(
        &self,
        client: &Client,
        occasion: &Occasion,
        mut claim: impl FnMut(&Seat, u32) -> bool,
    ) -> Option<&Seat> {
        let passes = [
            (occasion.now < self.warm_at).then_some(Heed::SlowStartAndBound),
            self.config.load_bound.map(|_| Heed::Bound),
            Some(Heed::Neither),
        ];
        self.with_query(client, |query| {
            self.tiers.chunk_by(|a, b| a.priority == b.priority).find_map(|peers| {
                let mut attempts = passes
                    .into_iter()
                    .flatten()
                    .flat_map(|heed| peers.iter().map(move |tier| (heed, tier)));
                attempts.find_map(|(heed, tier)| {
                    let seat = |member: usize| &self.seats[tier.seats[member]];
                    let load = |member| seat(member).backend.active.get();
                    let found =
                        tier.placement.find(&query.with_load(occasion.turn, &load), |member| {
                            let waits = heed == Heed::SlowStartAndBound
                                && !self.has_won(seat(member), &query, peers, occasion.now);
                            !waits
                                && claim(
                                    seat(member),
                                    self.limit(seat(member), tier, heed, occasion),
                                )
                        });
                    found.map(seat)
                })
            })
        })
    }

    /// Whether a client that is on `backend` would be placed on another, if it came back.
    pub fn is_misplaced(&self, client: &Client, backend: &Name, occasion: &Occasion) -> bool {
        let claim =
            |seat: &Seat, limit| seat.spec.name == *backend || seat.backend.active.get() < limit;
        self.choose(client, occasion, claim).is_some_and(|seat| seat.spec.name != *backend)
    }

    /// Up to `count` backends in the order in which they would be tried, and those passed over.
    pub fn account_for(&self, client: &Client, occasion: &Occasion, count: usize) -> Account {
        const MOST_SKIPPED: usize = 100;
        let mut account = Account::default();
        while account.candidates.len() < count
            && let Some(seat) = self.choose(client, occasion, |seat, limit| {
                !account.candidates.contains(&seat.spec.name) && seat.backend.active.get() < limit
            })
        {
            account.candidates.push(seat.spec.name.clone());
        }
        self.with_query(client, |query| {
            account.slot = self.serving_tier().and_then(|tier| tier.placement.slot(&query));
            let order = self.tiers.iter().flat_map(|tier| {
                let load = |member: usize| self.seats[tier.seats[member]].backend.active.get();
                let members =
                    tier.placement.order(&query.with_load(occasion.turn, &load), MOST_SKIPPED);
                members.into_iter().map(move |member| (tier, tier.seats[member]))
            });
            let mut expected = account.candidates.iter().peekable();
            for (tier, position) in order.take(MOST_SKIPPED) {
                let name = &self.seats[position].spec.name;
                if expected.next_if_eq(&name).is_none() {
                    let reason = self.obstacle(position, tier, occasion);
                    account.skipped.extend(reason.map(|reason| (name.clone(), reason)));
                } else if expected.peek().is_none() && account.candidates.len() == count {
                    break;
                }
            }
        });
        account
    }

    /// How far through its slow start a backend is that returned at this time, from 0 to 1.
    pub fn progress(&self, returned_at: Option<Moment>, now: Moment) -> f64 {
        let fraction = returned_at
            .zip(self.config.slow_start)
            .map(|(at, span)| now.since(at).div_duration_f64(span.0));
        fraction.unwrap_or(1.0).min(1.0)
    }

    fn with_query<T>(&self, client: &Client, ask: impl FnOnce(Query) -> T) -> T {
        let key = match self.config.hash_key() {
            // Without hashing, the key still draws the lot for slow start.
            Some(HashKey::FiveTuple) | None => Key::five_tuple(client.address, client.destination),
            Some(HashKey::Sni) if let Some(name) = &client.server_name => {
                return ask(Query::new(name.as_bytes(), self.config.hash_seed()));
            }
            Some(HashKey::SourceIp | HashKey::Sni) => Key::source_ip(client.address.ip()),
            Some(HashKey::SourcePrefix) => Key::source_prefix(client.address.ip()),
        };
        ask(Query::new(key.as_bytes(), self.config.hash_seed()))
    }

    /// Progress counts against that of the warmest peer, so that backends which start together
    /// have their own keys from the first moment.
    fn has_won(&self, seat: &Seat, query: &Query, peers: &[Tier], now: Moment) -> bool {
        let warmest = peers.iter().map(|tier| tier.warmest).min().flatten();
        query.lot() * self.progress(warmest, now) <= self.progress(seat.condition.returned_at, now)
    }

    fn limit(&self, seat: &Seat, tier: &Tier, heed: Heed, occasion: &Occasion) -> u32 {
        let bound = self.config.load_bound.filter(|_| heed != Heed::Neither).map(|bound| {
            let fair = f64::from((occasion.open)()) * f64::from(seat.weight())
                / tier.eligible_weight as f64;
            // The nudge keeps a product that is whole on paper from being rounded up by one.
            (bound * fair - 1e-9).ceil().max(1.0) as u32
        });
        bound.into_iter().chain(seat.spec.max_connections).min().unwrap_or(u32::MAX)
    }

    fn obstacle(&self, position: usize, tier: &Tier, occasion: &Occasion) -> Option<&'static str> {
        let seat = &self.seats[position];
        let is_full = |heed| seat.backend.active.get() >= self.limit(seat, tier, heed, occasion);
        Some(match seat.condition.health {
            _ if seat.condition.draining => "draining",
            Health::Unknown if !self.eligible[position] => "not yet probed",
            _ if !self.eligible[position] => "down",
            _ if is_full(Heed::Neither) => "at max_connections",
            _ if is_full(Heed::Bound) => "at its load bound",
            _ if self.progress(seat.condition.returned_at, occasion.now) < 1.0 => "in slow start",
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests;
