//! The append-only log. One thread writes what the journal has spooled, for all clients at once.
//!
//! Locks are taken in this order: the manifest, the appender, the keyspace's.

mod appender;
mod batch;
mod manifest;
mod reader;
mod rewrite;

use std::fs::File;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;

use parking_lot::Mutex;
use tokio::sync::watch;

use self::appender::Appender;
pub(crate) use self::manifest::Manifest;
pub(crate) use self::reader::{Player, replay};
use super::Attempts;
use crate::journal::Offset;
use crate::node::Node;
use crate::settings::NodeSettings;

slotwise_common::choice! {
    /// When the log is synced to disk.
    pub(crate) enum SyncPolicy {
        EverySecond = "everysec",
        Always = "always",
        Never = "no",
    }
}

/// Why writes are refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trouble {
    /// There is no room beyond what has been allocated. What was written is safe.
    Full,
    Unwritable,
    /// The system may have dropped what it could not write, so only a new log will do.
    Unsynced,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    /// Whether a restart would read the files that are being written.
    pub(crate) is_on: bool,
    pub(crate) written: Offset,
    pub(crate) synced: Offset,
    pub(crate) trouble: Option<(Trouble, Arc<str>)>,
    /// Of all files, of all but the last, and of all after the last rewrite.
    pub(crate) bytes: u64,
    earlier_bytes: u64,
    pub(crate) base_bytes: u64,
}

impl Progress {
    /// Why it is not getting any further.
    pub(crate) fn stoppage(&self) -> Option<&str> {
        self.trouble.as_ref().filter(|(trouble, _)| *trouble != Trouble::Full).map(|(_, reason)| &**reason)
    }

    fn is_broken(&self) -> bool {
        matches!(self.trouble, Some((Trouble::Unsynced, _)))
    }
}

pub(crate) struct Log {
    /// Held for as long as files are being replaced.
    manifest: Mutex<Manifest>,
    appender: Mutex<Option<Appender>>,
    progress: watch::Sender<Progress>,
    /// These two repeat the progress, for the request path.
    is_on: AtomicBool,
    has_trouble: AtomicBool,
    /// Whatever the policy, someone is waiting for a sync up to here.
    sync_wanted: AtomicU64,
    writer: OnceLock<Thread>,
    pub(crate) rewrites: Mutex<Attempts>,
}

impl Log {
    pub(crate) fn new(settings: &NodeSettings) -> Self {
        Self {
            manifest: Mutex::new(Manifest::empty(settings)),
            appender: Mutex::new(None),
            progress: watch::Sender::default(),
            is_on: false.into(),
            has_trouble: false.into(),
            sync_wanted: 0.into(),
            writer: OnceLock::new(),
            rewrites: Mutex::default(),
        }
    }

    #[inline]
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    #[inline]
    pub(crate) fn has_trouble(&self) -> bool {
        self.has_trouble.load(Relaxed)
    }

    /// A copy: whoever took another lock while borrowing it could stop the writer, and all behind that.
    pub(crate) fn progress(&self) -> Progress {
        self.progress.borrow().clone()
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Progress> {
        self.progress.subscribe()
    }

    pub(super) fn set_writer(&self, writer: Thread) {
        self.writer.get_or_init(|| writer);
    }

    /// Has the spool written now, rather than within a tenth of a second.
    pub(crate) fn hasten(&self) {
        self.writer.get().filter(|_| self.is_on()).into_iter().for_each(Thread::unpark);
    }

    pub(crate) fn request_sync(&self, offset: Offset) {
        self.sync_wanted.fetch_max(offset, Relaxed);
        self.hasten();
    }

    fn report(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.send_if_modified(|progress| {
            let before = progress.clone();
            change(progress);
            match (&before.trouble, &progress.trouble) {
                (None, Some((_, error))) => {
                    tracing::error!(%error, "cannot write the log; writes are refused until it can be")
                }
                (Some(_), None) if progress.is_on => tracing::warn!("the log can be written again"),
                _ => {}
            }
            self.is_on.store(progress.is_on, Relaxed);
            self.has_trouble.store(progress.trouble.is_some(), Relaxed);
            *progress != before
        });
    }

    fn report_on(&self, appender: &Appender, outcome: &Result<(), (Trouble, io::Error)>) {
        self.report(|progress| {
            if !progress.is_broken() {
                (progress.written, progress.synced) = (appender.written, appender.synced);
                progress.bytes = progress.earlier_bytes + appender.len;
                progress.trouble =
                    outcome.as_ref().err().map(|(trouble, error)| (*trouble, error.to_string().into()));
            }
        });
    }

    /// Writes all that has been spooled, and syncs it if that is due. While it syncs, the next batch gathers.
    pub(crate) fn flush(&self, node: &Node, must_sync: bool) -> io::Result<()> {
        let mut appender = self.appender.lock();
        let Some(appender) = appender.as_mut() else { return Ok(()) };
        if appender.is_behind() {
            // What could not be written comes first, so that the rest stays where it is counted.
            self.write_out(appender, false)?;
        }
        appender.collect(node.journal);
        let is_wanted = self.sync_wanted.load(Relaxed) > appender.synced;
        self.write_out(
            appender,
            must_sync || is_wanted || node.settings.load().appendfsync == SyncPolicy::Always,
        )
    }

    fn write_out(&self, appender: &mut Appender, syncs: bool) -> io::Result<()> {
        let mut steps = || {
            appender.write().map_err(|error| (Trouble::Unwritable, error))?;
            if syncs {
                appender.sync().map_err(|error| (Trouble::Unsynced, error))?;
            }
            appender.allocate_ahead().map_err(|error| (Trouble::Full, error))
        };
        let outcome = steps();
        self.report_on(appender, &outcome);
        outcome.or_else(|(trouble, error)| if trouble == Trouble::Full { Ok(()) } else { Err(error) })
    }

    /// Syncs what has been written, while writing goes on.
    pub(super) fn sync_aside(&self) {
        let unsynced = |appender: &Appender| {
            (appender.synced < appender.written).then(|| (Arc::clone(&appender.twin), appender.written))
        };
        let Some((file, offset)) = self.appender.lock().as_ref().and_then(unsynced) else { return };
        let outcome = file.sync_data();
        let mut appender = self.appender.lock();
        let current = appender.as_mut().filter(|appender| Arc::ptr_eq(&appender.twin, &file));
        // Whoever has replaced the file has synced it, and met the same failure.
        let Some(appender) = current else { return };
        match outcome {
            Ok(()) => appender.note_synced(offset),
            Err(error) => appender.note_failure(&error),
        }
        self.report(|progress| match &appender.failure {
            Some(reason) if progress.is_on => {
                progress.trouble = Some((Trouble::Unsynced, Arc::clone(reason)))
            }
            _ if progress.is_broken() => {}
            _ => progress.synced = appender.synced,
        });
    }

    /// Goes on with the files that have just been read, or starts a log if there are none to go on with.
    pub(crate) fn open(&self, node: &Node, found: Manifest) -> io::Result<()> {
        let mut manifest = self.manifest.lock();
        *manifest = found;
        let Some(last) = manifest.increments.last() else { return self.rewrite(node, &mut manifest) };
        let path = manifest.path_of(last);
        let file = File::options().write(true).open(&path)?;
        // The run before may have ended with its last writes unsynced.
        file.sync_data()?;
        let (len, start) = (file.metadata()?.len(), node.journal.open_spool(&mut node.keyspace.locks()));
        *self.appender.lock() = Some(Appender::open(&path, len, start)?);
        self.turn_on(&manifest, false)
    }

    /// The manifest on disk has come to name the appender's file. A log that `is_new` replaces a broken one.
    fn turn_on(&self, manifest: &Manifest, is_new: bool) -> io::Result<()> {
        let sizes = manifest.files().into_iter().map(|(path, _)| Ok(path.metadata()?.len()));
        let mut sizes = sizes.collect::<io::Result<Vec<_>>>()?;
        let (base_bytes, _) = (sizes.iter().sum(), sizes.pop());
        let appender = self.appender.lock();
        let Some(Appender { written, synced, len, ref failure, .. }) = *appender else { return Ok(()) };
        let earlier_bytes = sizes.iter().sum();
        self.report(|progress| {
            let trouble =
                progress.trouble.take().filter(|(trouble, _)| !is_new || *trouble != Trouble::Unsynced);
            let trouble = failure.clone().map(|reason| (Trouble::Unsynced, reason)).or(trouble);
            *progress = Progress {
                is_on: true,
                written,
                synced,
                trouble,
                bytes: earlier_bytes + len,
                earlier_bytes,
                base_bytes,
            };
        });
        Ok(())
    }

    /// Leaves the files as they are, whole up to some write.
    fn turn_off(&self, node: &Node) {
        let _ = self.flush(node, true);
        let mut appender = self.appender.lock();
        *appender = None;
        node.journal.close_spool();
        self.sync_wanted.store(0, Relaxed);
        self.report(|progress| *progress = Progress::default());
    }
}
