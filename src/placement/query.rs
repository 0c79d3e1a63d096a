//! One connection's question to a placement.

use xxhash_rust::xxh64::xxh64;

/// One key to be placed.
#[derive(Clone, Copy)]
pub struct Query<'a> {
    pub(super) hash: u64,
    /// The key, if it has no seed: the ring then hashes it as nginx does.
    pub(super) unseeded: Option<&'a [u8]>,
    pub(super) turn: u64,
    pub(super) load: &'a dyn Fn(usize) -> u32,
}

impl<'a> Query<'a> {
    /// Hashes `key`. Instances agree only if they use the same `seed`.
    pub fn new(key: &'a [u8], seed: u64) -> Self {
        Self { unseeded: (seed == 0).then_some(key), ..Self::of_hash(xxh64(key, seed)) }
    }

    /// For a key that is hashed already.
    pub fn of_hash(hash: u64) -> Self {
        Self { hash, unseeded: None, turn: 0, load: &|_| 0 }
    }

    /// Adds what the algorithms without a key go by: a number that rises by one with each
    /// connection, and the open connections of each member.
    pub fn with_load(self, turn: u64, load: &'a dyn Fn(usize) -> u32) -> Self {
        Self { turn, load, ..self }
    }

    /// A number from 0 up to 1 that is fixed for the key, and unrelated to where the key goes.
    /// A backend in slow start has won the keys whose number is below its progress.
    pub(crate) fn lot(&self) -> f64 {
        (self.rehash(u64::MAX) >> 11) as f64 / (1_u64 << 53) as f64
    }

    /// A further hash of the key for each `seed`.
    pub(super) fn rehash(&self, seed: u64) -> u64 {
        xxh64(&self.hash.to_le_bytes(), seed)
    }
}
