//! The file that holds the topology, in Redis's format.

mod parse;
mod render;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use slotwise_common::process::Fatal;

pub(super) use self::parse::parse;
pub(super) use self::render::{Audience, render, render_member};
use super::id::Millis;
use super::topology::Topology;
use crate::persistence::folder::sync_name;

/// Where nodes.conf is, and how it is replaced.
pub(super) struct NodesConf {
    path: PathBuf,
}

impl NodesConf {
    pub(super) fn at(path: PathBuf) -> Self {
        Self { path }
    }

    /// `None` if the node has never run here. Redis leaves an empty file until its first save.
    pub(super) fn load(&self, random: &mut fastrand::Rng, now: Millis) -> Result<Option<Topology>, Fatal> {
        match fs::read(&self.path) {
            Ok(text) if text.is_empty() => Ok(None),
            Ok(text) => parse(&String::from_utf8_lossy(&text), random, now)
                .map(Some)
                .map_err(Fatal::during(format!("cannot load {self}"))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Fatal(format!("cannot read {self} (cluster-config-file): {error}"))),
        }
    }

    /// After a crash at any point, the file holds either the old text or the new one.
    pub(super) fn write(&self, text: &str) -> io::Result<()> {
        let temporary = self.path.with_added_extension("tmp");
        let mut file = File::create(&temporary)?;
        file.write_all(text.as_bytes())?;
        file.sync_data()?;
        fs::rename(&temporary, &self.path)?;
        sync_name(&self.path)
    }
}

impl std::fmt::Display for NodesConf {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.display().fmt(formatter)
    }
}
