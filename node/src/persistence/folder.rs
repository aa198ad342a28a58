//! The data folder, which one node at a time may use.

use std::fs::{File, TryLockError};
use std::path::Path;

use slotwise_common::process::Fatal;

/// Holds the folder's lock. The system releases it when the process ends, however it ends.
pub(crate) struct FolderLock {
    _folder: File,
}

impl FolderLock {
    /// Creates the folder if need be.
    pub(crate) fn acquire(path: &Path) -> Result<Self, Fatal> {
        let action = format!("cannot use the data folder {} (dir)", path.display());
        let folder =
            std::fs::create_dir_all(path).and_then(|()| File::open(path)).map_err(Fatal::during(&action))?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { _folder: folder }),
            Err(TryLockError::WouldBlock) => Err(Fatal(format!("{action}: another node is using it"))),
            Err(TryLockError::Error(error)) => Err(Fatal::during(action)(error)),
        }
    }
}
