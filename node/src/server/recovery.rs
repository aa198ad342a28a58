//! Loads the node's data at its start. No file is changed before all of them have been read.

use std::fs::File;
use std::io;
use std::path::Path;
use std::time::Instant;

use slotwise_common::process::Fatal;
use slotwise_common::slot::Slot;

use crate::clients::Client;
use crate::commands::Replayer;
use crate::journal::{Mark, Offset};
use crate::node::Node;
use crate::persistence::folder::Draft;
use crate::persistence::image::{self, Purpose};
use crate::persistence::log::{self, Manifest};
use crate::persistence::rdb::FileReader;
use crate::persistence::window::Window;
use crate::request::Session;
use crate::store::{DbIndex, Serving};

/// Returns how far the data reaches in the replication stream.
pub(super) fn restore(node: &'static Node) -> Result<Offset, Fatal> {
    let (settings, began) = (node.settings.load_full(), Instant::now());
    let cannot_load = |path: &Path| Fatal::during(format!("cannot load {}", path.display()));
    let mut manifest = Manifest::empty(&settings);
    if settings.appendonly {
        manifest = Manifest::load(&settings).map_err(cannot_load(&manifest.path()))?;
    } else if manifest.path().exists() {
        tracing::warn!("{} is not read, since appendonly is no", manifest.path().display());
    }
    let mut files = manifest.files();
    // Before version 7, Redis had its log in one file.
    let single_log = settings.dir.join(&settings.appendfilename.0);
    if files.is_empty() && settings.appendonly && single_log.exists() {
        files.push((single_log, false));
    }
    let is_replicated = node.journal.is_relaying()
        || node.cluster.view(&mut node.keyspace.locks()).my_replicas().next().is_some();

    let (mut mark, mut torn) = (None, None::<(std::path::PathBuf, u64)>);
    for (path, is_base) in &files {
        let is_empty = || path.metadata().is_ok_and(|file| file.len() == 0);
        if let Some((earlier, offset)) = torn.as_ref().filter(|_| !is_empty()) {
            return Err(cut_short(earlier, *offset));
        }
        match replay(node, path, &mut mark).map_err(cannot_load(path))? {
            Some(offset) if *is_base => return Err(cut_short(path, offset)),
            offset => torn = torn.or(offset.map(|offset| (path.clone(), offset))),
        }
    }
    let snapshot = settings.snapshot_path();
    if files.is_empty() && snapshot.try_exists().map_err(cannot_load(&snapshot))? {
        let purpose = if is_replicated { Purpose::LoadAll } else { Purpose::LoadLive };
        let notes =
            Window::open(&snapshot).and_then(|mut window| image::read(node, &mut window, purpose, || Ok(())));
        mark = notes.map_err(cannot_load(&snapshot))?.mark();
    }
    let keys: usize = DbIndex::all().map(|db| node.keyspace.key_count(db)).sum();
    if keys > 0 {
        tracing::info!(keys, seconds = began.elapsed().as_secs_f32(), "the data has been loaded");
    }

    if let Some((path, offset)) = torn {
        cut_off(&path, offset)
            .map_err(Fatal::during(format!("cannot cut the torn end off {}", path.display())))?;
    }
    Draft::clear_out(&settings.dir);
    Draft::clear_out(&settings.dir.join(&settings.appenddirname.0));
    if let Some(mark) = mark.filter(|_| is_replicated) {
        node.journal.restart_at(mark);
    }
    if settings.appendonly {
        let action = format!("cannot open the log {} (appendonly)", manifest.path().display());
        node.log.open(node, manifest).map_err(Fatal::during(action))?;
    }
    node.stats.reset();
    node.saves.forget_changes(node);
    if !node.journal.is_relaying() {
        drop_stray_keys(node);
    }
    Ok(mark.map_or(0, |mark| mark.offset))
}

fn cut_short(path: &Path, offset: u64) -> Fatal {
    Fatal(format!(
        "cannot load {}: at offset {offset}: it is cut short, and is not the end of the log",
        path.display()
    ))
}

/// A file of the log is a snapshot, commands, or the one and then the other. Gives where it is torn.
fn replay(node: &'static Node, path: &Path, mark: &mut Option<Mark>) -> io::Result<Option<u64>> {
    let mut window = Window::open(path)?;
    if FileReader::is_next_in(&mut window)? {
        *mark = image::read(node, &mut window, Purpose::LoadAll, || Ok(()))?.mark();
    }
    let mut replayer = Replayer::new(node, Session::new(Client::detached()), None);
    log::replay(&mut window, &mut replayer, mark)
}

fn cut_off(path: &Path, offset: u64) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    let bytes = file.metadata()?.len() - offset;
    tracing::warn!(offset, bytes, "{} ends in a torn write, which is truncated", path.display());
    file.set_len(offset)?;
    file.sync_data()
}

/// The data may be older than nodes.conf. Were such a slot to come back, its old keys would come to life.
fn drop_stray_keys(node: &Node) {
    let (mut locks, mut keys) = (node.keyspace.locks(), 0);
    for slot in Slot::all() {
        if matches!(locks.slot(slot).serving(), Serving::Elsewhere { .. }) {
            keys += node.journal.drop_slot(&mut locks, slot);
        }
    }
    if keys > 0 {
        tracing::warn!(keys, "dropped the loaded keys of slots that other nodes own");
    }
}
