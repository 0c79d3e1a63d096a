//! Backend files.
//!
//! They are polled, which works through symbolic links and on any file system. The hard part is a
//! half-written list, because it is often valid YAML.

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use tokio::task::spawn_blocking;

use super::Outcome;
use crate::config::{self, BackendEntry};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// An unchanged file is read again after this many polls, so that its age stays honest.
const POLLS_BETWEEN_READS: u32 = 40;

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

/// Reports at once, and then whenever the file has changed and come to rest.
pub async fn follow(path: &Path, report: impl Fn(Outcome)) {
    let mut writers = Writers::watch(path);
    let (mut seen, mut good_text) = (stamp(path), String::new());
    let mut polls_until_read = 0;
    loop {
        let (now, is_being_written) =
            (stamp(path), writers.as_mut().is_some_and(|w| w.is_writing(path)));
        if now != seen {
            (seen, polls_until_read) = (now, 1);
        }
        if polls_until_read == 0 {
            let outcome = match read(path.to_owned()).await {
                // It changed under our hands. The next poll will see that.
                _ if stamp(path) != seen => continue,
                _ if is_being_written => Err("it is still being written".to_owned()),
                Ok((_, text)) if is_cut_short(&text, &good_text) => {
                    Err("it ends in the middle of a line".to_owned())
                }
                result => result.map(|(entries, text)| {
                    good_text = text;
                    entries
                }),
            };
            polls_until_read = if outcome.is_ok() { POLLS_BETWEEN_READS } else { 4 };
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
    events: OwnedFd,
    is_writing: bool,
}

impl Writers {
    fn watch(path: &Path) -> Option<Self> {
        let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
        let kinds = WatchFlags::MODIFY
            | WatchFlags::CLOSE_WRITE
            | WatchFlags::MOVED_TO
            | WatchFlags::DELETE;
        inotify::add_watch(&events, Path::new(".").join(path).parent()?, kinds).ok()?;
        Some(Self { events, is_writing: false })
    }

    fn is_writing(&mut self, path: &Path) -> bool {
        let mut space = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.events, &mut space);
        while let Ok(event) = events.next() {
            // An event with no name says that others were lost.
            if event.file_name().is_none_or(|name| {
                Some(name.to_bytes()) == path.file_name().map(OsStrExt::as_bytes)
            }) {
                self.is_writing = event.events().contains(ReadFlags::MODIFY);
            }
        }
        self.is_writing
    }
}
