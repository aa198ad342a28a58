//! Giving the log a new base: a snapshot, after which a new increment begins.
//!
//! At every step the manifest on disk names files that hold all that has been acknowledged.

use std::io;
use std::time::Duration;

use super::appender::Appender;
use super::{Log, Manifest};
use crate::node::Node;
use crate::persistence::Errand;
use crate::persistence::folder::Draft;
use crate::persistence::image::Image;
use crate::settings::NodeSettings;

/// Until it succeeds there is no log.
const LONGEST_PAUSE_WITHOUT_LOG: Duration = Duration::from_secs(5);
/// Each failure leaves one more increment.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

impl Log {
    /// Turns the log on or off, and rewrites one that has grown or is broken.
    pub(in crate::persistence) fn follow_settings(
        &'static self,
        node: &'static Node,
        settings: &NodeSettings,
    ) {
        let progress = self.progress();
        let attempts = self.rewrites.lock().clone();
        if !settings.appendonly {
            if let Some(_turn) =
                self.manifest.try_lock().filter(|_| progress.is_on || progress.trouble.is_some())
            {
                self.turn_off(node);
            }
            return;
        }
        let percent = settings.auto_aof_rewrite_percentage.0.unsigned_abs();
        let has_grown = percent > 0
            && progress.bytes > settings.auto_aof_rewrite_min_size.0 as u64
            && progress.bytes / 100 >= (progress.base_bytes / 100).saturating_mul(100 + percent) / 100;
        if (!progress.is_on || progress.is_broken()) && attempts.may_begin(LONGEST_PAUSE_WITHOUT_LOG)
            || has_grown && attempts.may_begin(LONGEST_PAUSE)
        {
            self.begin_rewrite(node);
        }
    }

    /// Returns false if one is under way.
    pub(crate) fn begin_rewrite(&'static self, node: &'static Node) -> bool {
        if !self.rewrites.lock().begin() {
            return false;
        }
        let conclude = move |outcome: io::Result<()>| {
            match &outcome {
                Ok(()) => tracing::info!("the log has been rewritten"),
                Err(error) => tracing::error!(%error, "cannot rewrite the log"),
            }
            self.rewrites.lock().end(&outcome);
        };
        match Errand::hire() {
            Ok(errand) => errand.run(move || {
                let outcome = self.rewrite(node, &mut self.manifest.lock());
                conclude(outcome);
            }),
            Err(error) => conclude(Err(error)),
        }
        true
    }

    pub(super) fn rewrite(&self, node: &Node, manifest: &mut Manifest) -> io::Result<()> {
        if self.is_on() && !self.progress().is_broken() {
            let image = self.begin_increment(node, manifest)?;
            let mut base = manifest.draft()?;
            image.write(&mut base)?;
            let part = manifest.next_base();
            base.publish(&manifest.path_of(&part))?;
            manifest.replace(Some(part), manifest.increments.last().cloned().into_iter().collect())?;
            return self.turn_on(manifest, false);
        }
        self.start_over(node, manifest, None)
    }

    /// Ends the last increment at this instant, and gives the data as of then.
    fn begin_increment(&self, node: &Node, manifest: &mut Manifest) -> io::Result<Image> {
        // Replies wait from here to the end, so the bulk of the syncing comes before.
        self.sync_aside();
        let draft = manifest.draft()?;
        let mut guard = self.appender.lock();
        let appender = guard.as_mut().ok_or_else(|| io::Error::other("the log is closed"))?;
        let (image, start) = {
            let mut locks = node.keyspace.locks();
            let image = Image::take(node, &mut locks)?;
            appender.collect(node.journal);
            (image, node.journal.open_spool(&mut locks))
        };
        self.write_out(appender, true)?;
        let (part, next) = (manifest.next_increment(), Appender::open(&draft.path, 0, start)?);
        draft.publish(&manifest.path_of(&part))?;
        manifest.replace(manifest.base.clone(), [&manifest.increments[..], &[part]].concat())?;
        *appender = next;
        self.report(|progress| progress.earlier_bytes = progress.bytes);
        Ok(image)
    }

    /// Writes a log that owes nothing to the files that are there. `base` is the present data, if it is in a file.
    fn start_over(&self, node: &Node, manifest: &mut Manifest, base: Option<Draft>) -> io::Result<()> {
        // New files must not take the names of those that an unread manifest lists.
        *manifest = Manifest::load(&node.settings.load())?;
        let attempt = || {
            let (increment, stays_on) = (manifest.draft()?, node.settings.load().appendonly);
            let mut appender = self.appender.lock();
            let mut locks = node.keyspace.locks();
            *appender = stays_on
                .then(|| Appender::open(&increment.path, 0, node.journal.open_spool(&mut locks)))
                .transpose()?;
            let image = base.is_none().then(|| Image::take(node, &mut locks));
            drop((locks, appender));

            let mut base = base.map_or_else(|| manifest.draft(), Ok)?;
            image.map(|image| image?.write(&mut base)).transpose()?;
            let parts = [manifest.next_base(), manifest.next_increment()];
            base.publish(&manifest.path_of(&parts[0]))?;
            increment.publish(&manifest.path_of(&parts[1]))?;
            let [base, increment] = parts;
            manifest.replace(Some(base), vec![increment])?;
            self.turn_on(manifest, true)
        };
        attempt().inspect_err(|_| {
            *self.appender.lock() = None;
            node.journal.close_spool();
            manifest.clear_unlisted_start();
        })
    }

    /// Keeps the log as it is while `load` replaces all data by that of `file`, which then becomes its base.
    /// Gives the file back if there is no log.
    pub(crate) fn rebase<R>(
        &self,
        node: &Node,
        file: Draft,
        load: impl FnOnce(&Draft) -> io::Result<R>,
    ) -> io::Result<(R, Option<Draft>)> {
        let mut manifest = self.manifest.lock();
        self.turn_off(node);
        let loaded = load(&file)?;
        if !node.settings.load().appendonly {
            return Ok((loaded, Some(file)));
        }
        if let Err(error) = self.start_over(node, &mut manifest, Some(file)) {
            tracing::error!(%error, "cannot start the log again");
        }
        Ok((loaded, None))
    }
}
