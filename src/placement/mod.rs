//! From a key to an order of preference among backends. No I/O and no clock.
//!
//! Failover, retries and draining are all one act: skipping a candidate.
//!
//! ```
//! use guideway::placement::{Algorithm, Key, Member, Placement, Query};
//!
//! let members = ["a", "b", "c"].map(|name| Member { name, weight: 1 });
//! let placement = Placement::new(Algorithm::Maglev { table_size: 65537 }, &members)?;
//! let key = Key::source_ip([127, 0, 0, 1].into());
//! let query = Query::new(key.as_bytes(), 0);
//!
//! let order = placement.order(&query, 3);
//! let after_a_failure = placement.with_eligible(|member| member != order[0]);
//! assert_eq!(after_a_failure.find(&query, |_| true), Some(order[1]));
//! # Ok::<(), guideway::placement::Error>(())
//! ```

mod key;
mod maglev;

use std::sync::Arc;

use xxhash_rust::xxh64::xxh64;

pub use key::Key;

/// A member's position in the list that a placement was built from. Two bytes keep tables small.
pub(crate) type Index = u16;

const MAX_TABLE_SIZE: u32 = 5_000_011;

/// How keys are mapped to members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// The weighted Maglev table that Envoy builds.
    Maglev {
        /// The number of slots: a prime, no smaller than the number of members.
        table_size: u32,
    },
}

/// A backend, as far as placement knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member<'a> {
    /// Its identity, unique in the list.
    pub name: &'a str,
    /// Its share of the keys relative to the others. Zero leaves it out.
    pub weight: u32,
}

/// Why a placement cannot be built.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The table size is not prime.
    #[error("{0} is not prime; the next prime is {next}", next = next_prime(*.0))]
    TableNotPrime(u32),
    /// The table size is past the limit.
    #[error("a table has at most {MAX_TABLE_SIZE} slots")]
    TableTooLarge,
    /// The table has fewer slots than this number of members.
    #[error("the table is smaller than the pool of {0} backends; aim for 100 slots a backend")]
    TableTooSmall(usize),
    /// There are more members than a table can name.
    #[error("a placement has at most {} members", Index::MAX)]
    TooManyMembers,
}

impl Algorithm {
    /// Whether a placement of members with these weights can be built.
    pub(crate) fn check(self, weights: &[u32]) -> Result<(), Error> {
        if weights.len() > usize::from(Index::MAX) {
            return Err(Error::TooManyMembers);
        }
        let placed = weights.iter().filter(|weight| **weight > 0).count();
        match self {
            Self::Maglev { table_size } if table_size > MAX_TABLE_SIZE => Err(Error::TableTooLarge),
            Self::Maglev { table_size } if !is_prime(table_size) => {
                Err(Error::TableNotPrime(table_size))
            }
            Self::Maglev { table_size } if (table_size as usize) < placed => {
                Err(Error::TableTooSmall(placed))
            }
            _ => Ok(()),
        }
    }
}

fn is_prime(number: u32) -> bool {
    number >= 2 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}

fn next_prime(after: u32) -> u32 {
    (after..MAX_TABLE_SIZE).find(|n| is_prime(*n)).unwrap_or(MAX_TABLE_SIZE)
}

/// One key to be placed.
#[derive(Clone, Copy)]
pub struct Query {
    hash: u64,
}

impl Query {
    /// Hashes `key`. Instances agree only if they use the same `seed`.
    pub fn new(key: &[u8], seed: u64) -> Self {
        Self { hash: xxh64(key, seed) }
    }
}

/// What an algorithm builds from all the members, eligible or not.
#[derive(Debug)]
enum Layout {
    Empty,
    Maglev(maglev::Table),
}

/// An order of preference for every key. Members are named by their position in the list given
/// to [`Placement::new`].
#[derive(Debug)]
pub struct Placement {
    base: Arc<Layout>,
    weights: Arc<[u32]>,
    eligible: Box<[bool]>,
    eligible_count: usize,
    /// The base with the ineligible members taken out, where that makes the first choice better.
    live: Option<Layout>,
}

impl Placement {
    /// Lays out `members`, all of them eligible.
    pub fn new(algorithm: Algorithm, members: &[Member]) -> Result<Self, Error> {
        let weights: Arc<[u32]> = members.iter().map(|member| member.weight).collect();
        algorithm.check(&weights)?;
        let mut placed: Vec<_> = (0..=Index::MAX).zip(members.iter().copied()).collect();
        placed.retain(|(_, member)| member.weight > 0);
        placed.sort_by_key(|(_, member)| member.name);
        let base = match algorithm {
            _ if placed.is_empty() => Layout::Empty,
            Algorithm::Maglev { table_size } => {
                Layout::Maglev(maglev::Table::build(&placed, table_size))
            }
        };
        Ok(Self {
            base: Arc::new(base),
            eligible: weights.iter().map(|weight| *weight > 0).collect(),
            eligible_count: placed.len(),
            weights,
            live: None,
        })
    }

    /// The same order of preference, with only these members eligible. The result depends on
    /// nothing that was eligible before.
    pub fn with_eligible(&self, is_eligible: impl Fn(usize) -> bool) -> Self {
        let members = self.weights.iter().enumerate();
        let eligible: Box<[bool]> = members.map(|(m, w)| *w > 0 && is_eligible(m)).collect();
        let eligible_count = eligible.iter().filter(|eligible| **eligible).count();
        let live = match &*self.base {
            _ if eligible_count == self.placed_count() => None,
            Layout::Maglev(table) => table.live(&eligible).map(Layout::Maglev),
            _ => None,
        };
        Self {
            base: self.base.clone(),
            weights: self.weights.clone(),
            eligible,
            eligible_count,
            live,
        }
    }

    /// Offers the eligible members to `accept`, best first and each once, until it takes one.
    /// With Maglev the first offer is one read of the table and allocates nothing.
    pub fn find(&self, query: &Query, mut accept: impl FnMut(usize) -> bool) -> Option<usize> {
        if self.eligible_count == 0 {
            return None;
        }
        let first = match self.live_layout() {
            Layout::Maglev(table) => Some(usize::from(table.owners()[table.slot(query.hash)])),
            _ => None,
        };
        if first.is_some_and(&mut accept) {
            return first;
        }
        let left = self.eligible_count - usize::from(first.is_some());
        let wanted = |member| self.eligible[member] && Some(member) != first;
        self.search(query, left, wanted, accept)
    }

    /// The first `limit` members of the order of preference, eligible or not.
    pub fn order(&self, query: &Query, limit: usize) -> Vec<usize> {
        let mut order = Vec::new();
        let collect = |member| {
            order.push(member);
            false
        };
        self.search(query, limit.min(self.placed_count()), |_| true, collect);
        order
    }

    /// The owner of each slot of the live table, if there is a table and anyone is eligible.
    pub fn table(&self) -> Option<&[u16]> {
        match self.live_layout() {
            Layout::Maglev(table) if self.eligible_count > 0 => Some(table.owners()),
            _ => None,
        }
    }

    fn live_layout(&self) -> &Layout {
        self.live.as_ref().unwrap_or(&self.base)
    }

    fn placed_count(&self) -> usize {
        self.weights.iter().filter(|weight| **weight > 0).count()
    }

    /// Offers up to `limit` distinct wanted members to `accept`.
    fn search(
        &self,
        query: &Query,
        limit: usize,
        wanted: impl Fn(usize) -> bool,
        accept: impl FnMut(usize) -> bool,
    ) -> Option<usize> {
        let search = Search { members: self.weights.len(), limit, wanted, accept };
        match &*self.base {
            Layout::Empty => None,
            Layout::Maglev(table) => search.along(table.order(table.slot(query.hash))),
        }
    }
}

/// Turns an algorithm's sequence of candidates, which may repeat itself, into distinct offers.
struct Search<W, A> {
    members: usize,
    limit: usize,
    wanted: W,
    accept: A,
}

impl<W: Fn(usize) -> bool, A: FnMut(usize) -> bool> Search<W, A> {
    fn along(mut self, candidates: impl Iterator<Item = Index>) -> Option<usize> {
        let mut candidates = candidates.map(usize::from).filter(|m| (self.wanted)(*m));
        // Empty until someone is refused, so that the usual case allocates nothing.
        let mut refused = Vec::new();
        for _ in 0..self.limit {
            let member = candidates.find(|member| refused.get(*member) != Some(&true))?;
            if (self.accept)(member) {
                return Some(member);
            }
            refused.resize(self.members, false);
            refused[member] = true;
        }
        None
    }
}
