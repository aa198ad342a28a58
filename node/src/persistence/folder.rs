//! The data folder, which one node at a time may use, and how files get into it.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use slotwise_common::process::Fatal;
use slotwise_common::settings::SettingValue;

const DRAFT_PREFIX: &str = "temp-slotwise-";
/// A large file is synced as it grows, or its last sync would hold up the log's.
const SYNC_BYTES: usize = 8 << 20;

/// Holds the folder's lock. The system releases it when the process ends, however it ends.
pub(crate) struct FolderLock {
    _folder: File,
}

impl FolderLock {
    /// Creates the folder if need be.
    pub(crate) fn acquire(path: &Path) -> Result<Self, Fatal> {
        let action = format!("cannot use the data folder {} (dir)", path.display());
        let folder = create_lasting(path).and_then(|()| File::open(path)).map_err(Fatal::during(&action))?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { _folder: folder }),
            Err(TryLockError::WouldBlock) => Err(Fatal(format!("{action}: another node is using it"))),
            Err(TryLockError::Error(error)) => Err(Fatal::during(action)(error)),
        }
    }
}

/// A name within the data folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FileName(pub(crate) String);

impl SettingValue for FileName {
    fn parse(text: &str) -> Result<Self, String> {
        let is_odd = |char: char| char.is_whitespace() || char.is_control() || "/\\\"'".contains(char);
        if matches!(text, "" | "." | "..") || text.contains(is_odd) {
            return Err("argument must be a file name, without slashes, quotes or spaces".to_owned());
        }
        Ok(Self(text.to_owned()))
    }

    fn show(&self) -> String {
        self.0.clone()
    }
}

/// A file that gets its name only once it is whole and synced. Otherwise it is deleted.
pub(crate) struct Draft {
    pub(crate) file: File,
    pub(crate) path: PathBuf,
    unsynced: usize,
}

impl Draft {
    pub(crate) fn create(folder: &Path) -> io::Result<Self> {
        static DRAFTS: AtomicU64 = AtomicU64::new(0);
        let path = folder.join(format!("{DRAFT_PREFIX}{}", DRAFTS.fetch_add(1, Relaxed)));
        let file = File::options().read(true).write(true).create(true).truncate(true).open(&path)?;
        Ok(Self { file, path, unsynced: 0 })
    }

    /// After a crash at any point, `path` is either what it was or this file.
    pub(crate) fn publish(self, path: &Path) -> io::Result<()> {
        self.file.sync_data()?;
        fs::rename(&self.path, path)?;
        sync_name(path)
    }

    /// Deletes those that an earlier run has left.
    pub(crate) fn clear_out(folder: &Path) {
        remove_files(folder, |name| name.starts_with(DRAFT_PREFIX));
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= SYNC_BYTES {
            self.flush()?;
        }
        self.file.write(bytes).inspect(|len| self.unsynced += len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unsynced = 0;
        self.file.sync_data()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Creates a folder and those above it, so that they outlast a power cut.
pub(super) fn create_lasting(folder: &Path) -> io::Result<()> {
    let missing: Vec<_> =
        folder.ancestors().take_while(|path| !path.as_os_str().is_empty() && !path.exists()).collect();
    fs::create_dir_all(folder)?;
    missing.into_iter().try_for_each(sync_name)
}

/// Makes a file's or a folder's entry in its parent last.
pub(crate) fn sync_name(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

pub(super) fn file_names(folder: &Path) -> impl Iterator<Item = String> + use<> {
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|entry| entry.file_name().into_string().ok())
}

pub(super) fn remove_files(folder: &Path, is_doomed: impl Fn(&str) -> bool) {
    for path in file_names(folder).filter(|name| is_doomed(name)).map(|name| folder.join(name)) {
        if let Err(error) = fs::remove_file(&path) {
            tracing::warn!(%error, "cannot delete {}, which is no longer needed", path.display());
        }
    }
}
