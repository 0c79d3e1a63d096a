//! What has lately happened to the instance, for the log and the status.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use crate::clock::Moment;
use crate::config::Name;

const KEPT_ENTRIES: usize = 100;
/// Hundreds of backends that change together are one entry, which names the first few.
const NOTES_IN_AN_ENTRY: usize = 3;

#[derive(Clone)]
pub struct Note {
    text: String,
    is_warning: bool,
}

impl Note {
    pub fn info(text: String) -> Self {
        Self { text, is_warning: false }
    }

    pub fn warning(text: String) -> Self {
        Self { text, is_warning: true }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    pub at: Moment,
    pub pool: Option<Name>,
    pub text: String,
    /// The fraction of the pool's keys that it moved.
    pub moved: Option<f64>,
}

#[derive(Default)]
pub struct Journal(Mutex<VecDeque<Entry>>);

impl Journal {
    /// Logs the notes, and keeps them as one entry. A pool's come with the keys that they moved.
    pub fn record(&self, pool: Option<(&Name, f64)>, notes: &[Note]) {
        let (pool, moved) = pool.unzip();
        let shown = pool.map(tracing::field::display);
        for Note { text, is_warning } in notes {
            if *is_warning {
                tracing::warn!(pool = shown, "{text}");
            } else {
                tracing::info!(pool = shown, "{text}");
            }
        }
        let mut texts: Vec<_> =
            notes.iter().take(NOTES_IN_AN_ENTRY).map(|n| n.text.clone()).collect();
        if notes.len() > NOTES_IN_AN_ENTRY {
            texts.push(format!("{} more changes", notes.len() - NOTES_IN_AN_ENTRY));
        }
        if !texts.is_empty() {
            let (at, pool, mut entries) = (Moment::now(), pool.cloned(), self.lock());
            if entries.len() == KEPT_ENTRIES {
                entries.pop_front();
            }
            entries.push_back(Entry { at, pool, text: texts.join("; "), moved });
        }
    }

    /// Puts a predecessor's entries before our own.
    pub fn prepend(&self, older: &[Entry]) {
        let mut entries = self.lock();
        let room = KEPT_ENTRIES - entries.len();
        older.iter().rev().take(room).for_each(|entry| entries.push_front(entry.clone()));
    }

    /// Oldest first.
    pub fn entries(&self) -> Vec<Entry> {
        self.lock().iter().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
