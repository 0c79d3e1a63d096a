//! Ordering members by a score.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Positions by rising score; no score is negative. Only asking for a second one allocates.
pub(super) fn lowest_first(
    scores: impl Iterator<Item = f64> + Clone,
) -> impl Iterator<Item = usize> {
    // The bits of numbers that are not negative sort as the numbers do.
    let keyed = scores.map(f64::to_bits).zip(0..);
    let best = keyed.clone().min().map(|(_, position)| position);
    let rest = std::iter::once(keyed).flat_map(|keyed| {
        let mut heap: BinaryHeap<_> = keyed.map(Reverse).collect();
        std::iter::from_fn(move || heap.pop().map(|Reverse((_, position))| position))
    });
    best.into_iter().chain(rest)
}
