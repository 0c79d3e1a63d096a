//! Backend files.
//!
//! They are polled, which works through symbolic links and on any file system. The hard part is a
//! half-written list, because it is often valid YAML.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use tokio::task::spawn_blocking;

use super::Outcome;
use crate::config::{self, BackendEntry};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// An unchanged file is read again after this many polls, so that its age stays honest.
const POLLS_BETWEEN_READS: u32 = 40;
const POLLS_TO_SETTLE: u32 = 4;
/// A writer that is silent for this long counts as done: setting a file's times looks like a write.
const LONGEST_WRITE: Duration = Duration::from_secs(60);

/// The entries, and the text that they came from.
pub async fn read(path: PathBuf) -> Result<(Vec<BackendEntry>, String), String> {
    let work = move || {
        let text = config::read_text(&path)?;
        config::parse_backend_file(&text, &path).map(|entries| (entries, text))
    };
    spawn_blocking(work)
        .await
        .map_err(|error| error.to_string())?
        .map_err(|error| error.to_string())
}

/// Reports whenever the file has changed and come to rest, and at once if `is_awaited`.
pub async fn follow(path: &Path, is_awaited: bool, report: impl Fn(Outcome)) {
    let (mut writers, mut seen, mut good_text) = (None::<Writers>, stamp(path), String::new());
    let (mut polls_until_read, mut postponed) = (if is_awaited { 0 } else { POLLS_TO_SETTLE }, 0);
    loop {
        // A symbolic link may point elsewhere by now, and a missing folder may have been made.
        let target = path.canonicalize().unwrap_or_else(|_| Path::new(".").join(path));
        writers =
            writers.filter(|writers| writers.target == target).or_else(|| Writers::watch(target));
        let is_being_written = writers.as_mut().is_some_and(Writers::is_writing);
        if std::mem::replace(&mut seen, stamp(path)) != seen {
            // A file that never comes to rest is read all the same.
            postponed += 1;
            polls_until_read = u32::from(postponed < POLLS_TO_SETTLE);
        }
        if polls_until_read == 0 {
            let outcome = match read(path.to_owned()).await {
                _ if is_being_written || stamp(path) != seen => {
                    Err("it is still being written".to_owned())
                }
                Ok((_, text)) if is_cut_short(&text, &good_text) => {
                    Err("it ends in the middle of a line".to_owned())
                }
                result => result.map(|(entries, text)| {
                    good_text = text;
                    entries
                }),
            };
            polls_until_read = if outcome.is_ok() { POLLS_BETWEEN_READS } else { POLLS_TO_SETTLE };
            postponed = 0;
            report(outcome);
        }
        polls_until_read -= 1;
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// Whether `text` is the last good text, broken off within a line: `:90` where it had `:9001`.
fn is_cut_short(text: &str, good: &str) -> bool {
    !text.ends_with('\n')
        && good
            .strip_prefix(text)
            .is_some_and(|rest| !rest.is_empty() && !rest.starts_with(['\r', '\n']))
}

fn stamp(path: &Path) -> Option<(u64, u64, i64, i64)> {
    std::fs::metadata(path)
        .ok()
        .map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

/// Tells a file that a slow writer still has open from one that is finished.
struct Writers {
    target: PathBuf,
    events: OwnedFd,
    /// The last write that no close has followed.
    written_at: Option<Instant>,
}

impl Writers {
    fn watch(target: PathBuf) -> Option<Self> {
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
        let kinds = WatchFlags::MODIFY
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::MOVED_TO
            | WatchFlags::DELETE;
        inotify::add_watch(&events, target.parent()?, kinds).ok()?;
        Some(Self { target, events, written_at: None })
    }

    fn is_writing(&mut self) -> bool {
        let ours = self.target.file_name().map(OsStrExt::as_bytes);
        let mut space = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.events, &mut space);
        while let Ok(event) = events.next() {
            // An event with no name says that others were lost.
            if event.file_name().is_none_or(|name| Some(name.to_bytes()) == ours) {
                self.written_at = event.events().contains(ReadFlags::MODIFY).then(Instant::now);
            }
        }
        self.written_at.is_some_and(|at| at.elapsed() < LONGEST_WRITE)
    }
}
