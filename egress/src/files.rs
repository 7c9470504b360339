//! One of the operator's rule files, and when to read it again.
//!
//! It is polled by its path. That sees what a watch on an inode misses: a swapped link anywhere along the path, a new
//! mount, a write on another machine.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::error::Error;
use crate::limits::{FILE_PATIENCE, MAX_FILE_RULES};
use crate::list;
use crate::rule::{Action, Rule};
use crate::rule_set::RuleSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stamp {
    NoFolder,
    BrokenLink,
    Failed(ErrorKind),
    File { inode: (u64, u64), bytes: u64, changed: [i64; 4] },
}

impl Stamp {
    fn of(path: &Path) -> Self {
        match fs::metadata(path) {
            Ok(file) => Self::File {
                inode: (file.dev(), file.ino()),
                bytes: file.len(),
                changed: [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()],
            },
            Err(_) if !path.parent().is_some_and(Path::is_dir) => Self::NoFolder,
            Err(_) if path.is_symlink() => Self::BrokenLink,
            Err(error) => Self::Failed(error.kind()),
        }
    }

    fn bytes(self) -> u64 {
        if let Self::File { bytes, .. } = self { bytes } else { 0 }
    }

    /// Whether a writer may be part of the way through making `old` anew. A file that was renamed here is whole.
    fn may_be_partial(self, old: Self) -> bool {
        let is_other_file = matches!((self, old), (Self::File { inode: new, .. }, Self::File { inode: old, .. }) if new != old);
        self.bytes() < old.bytes() && (self.bytes() == 0 || !is_other_file)
    }
}

pub struct RuleFile {
    path: PathBuf,
    action: Action,
    /// As it was when last read, and when last looked at.
    read: Stamp,
    seen: Stamp,
    differs_since: Option<Instant>,
    /// A failure to read may pass with no change to the file, as when descriptors had run out.
    is_unread: bool,
}

impl RuleFile {
    pub fn open(path: PathBuf, action: Action) -> Result<(Self, RuleSet), Error> {
        let stamp = Stamp::of(&path);
        let mut file = Self { path, action, read: stamp, seen: stamp, differs_since: None, is_unread: false };
        let rules = file.load()?;
        Ok((file, rules))
    }

    /// Gives what the file now says, if that may be new.
    pub fn poll(&mut self, now: Instant) -> Option<Result<RuleSet, Error>> {
        let stamp = Stamp::of(&self.path);
        let is_steady = std::mem::replace(&mut self.seen, stamp) == stamp;
        if stamp == self.read && !self.is_unread {
            self.differs_since = None;
            return None;
        }
        let is_overdue = now.duration_since(*self.differs_since.get_or_insert(now)) >= FILE_PATIENCE;
        let is_due = match is_steady {
            true => is_overdue || !stamp.may_be_partial(self.read),
            false => is_overdue && stamp.bytes() > 0,
        };
        let rules = is_due.then(|| self.load()).filter(|_| Stamp::of(&self.path) == stamp)?;
        // What was read of a file in motion is read again: a write in the same clock tick leaves the stamp as it is.
        (self.read, self.differs_since) = (stamp, None);
        self.is_unread |= !is_steady;
        Some(rules)
    }

    fn load(&mut self) -> Result<RuleSet, Error> {
        self.is_unread = false;
        if self.seen == Stamp::NoFolder {
            let folder = list::shown(self.path.parent().unwrap_or(&self.path));
            let remedy = "Create it, or give --rules-dir the folder that holds deny.always and allow.always.";
            return Err(Error::new(
                format!("the rules folder {folder} is missing, or is not a folder"),
                remedy,
            ));
        }
        let mut set = RuleSet::default();
        let file = open_regular(&self.path);
        let is_missing = file.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        if is_missing && !self.path.is_symlink() {
            return Ok(set);
        }
        self.is_unread = file.is_err();
        if is_missing {
            let cause = format!("{} is a link to a file that is missing", list::shown(&self.path));
            return Err(Error::new(cause, "Restore that file, or remove the link to have no rules."));
        }
        list::read(&self.path, file, |word, line| {
            if set.rules().len() >= MAX_FILE_RULES {
                let cause = format!("a rule file has at most {MAX_FILE_RULES} rules");
                return Err(Error::new(cause, "Join some with *.suffix or a CIDR range."));
            }
            set.push(Rule::from_word(self.action, word)?, Some(line));
            Ok(())
        })?;
        Ok(set)
    }
}

/// Does not wait for the writer of a FIFO.
fn open_regular(path: &Path) -> io::Result<File> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if file.metadata()?.is_file() { Ok(file) } else { Err(io::Error::other("it is not a regular file")) }
}
