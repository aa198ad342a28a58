//! Snapshots in the data folder: SAVE, BGSAVE and `save`.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use slotwise_common::settings::SettingValue;

use super::Attempts;
use super::Errand;
use super::folder::Draft;
use super::image::Image;
use crate::node::Node;
use crate::settings::NodeSettings;
use crate::store::{Locks, UnixMillis, unix_millis};

/// Writes are refused until a snapshot succeeds, so it is tried again soon.
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Pairs of seconds and changes: a snapshot is due once both have passed since the last.
#[derive(Clone, Debug)]
pub(crate) struct SavePoints(pub(crate) Vec<[u64; 2]>);

impl SettingValue for SavePoints {
    fn parse(text: &str) -> Result<Self, String> {
        let numbers: Result<Vec<u64>, _> =
            text.split([' ', ',']).filter(|word| !word.is_empty()).map(str::parse).collect();
        match numbers.as_deref().map(<[u64]>::as_chunks) {
            Ok((points, [])) if points.iter().all(|[seconds, _]| *seconds > 0) => Ok(Self(points.to_vec())),
            _ => Err("Invalid save parameters".to_owned()),
        }
    }

    fn show(&self) -> String {
        self.0.as_flattened().iter().map(u64::to_string).collect::<Vec<_>>().join(" ")
    }
}

pub(crate) struct Saves {
    pub(crate) record: Mutex<Record>,
    has_failed: AtomicBool,
    /// BGSAVE was asked for at a moment when it could not begin.
    pub(crate) is_scheduled: AtomicBool,
}

#[derive(Clone)]
pub(crate) struct Record {
    pub(crate) attempts: Attempts,
    pub(crate) last_success: UnixMillis,
    /// How many changes there had been by the last snapshot's instant.
    pub(crate) changes: u64,
}

impl Default for Saves {
    fn default() -> Self {
        let record = Record { attempts: Attempts::default(), last_success: unix_millis(), changes: 0 };
        Self { record: Mutex::new(record), has_failed: false.into(), is_scheduled: false.into() }
    }
}

fn changes(node: &Node) -> u64 {
    node.stats.total(|stats| &stats.changes)
}

impl Saves {
    /// Whether writes are refused for want of a snapshot.
    #[inline]
    pub(crate) fn objects(&self, settings: &NodeSettings) -> bool {
        self.has_failed.load(Relaxed) && settings.stop_writes_on_bgsave_error && !settings.save.0.is_empty()
    }

    pub(crate) fn unsaved_changes(&self, node: &Node) -> u64 {
        changes(node).saturating_sub(self.record.lock().changes)
    }

    /// What has been loaded needs no saving.
    pub(crate) fn forget_changes(&self, node: &Node) {
        self.record.lock().changes = changes(node);
    }

    pub(super) fn is_due(&self, node: &Node, settings: &NodeSettings) -> bool {
        let (changes, record) = (self.unsaved_changes(node), self.record.lock());
        let seconds = (unix_millis() - record.last_success).max(0).unsigned_abs() / 1000;
        let is_reached = settings.save.0.iter().any(|point| seconds >= point[0] && changes >= point[1]);
        (is_reached || self.objects(settings) || self.is_scheduled.load(Relaxed))
            && record.attempts.may_begin(LONGEST_RETRY_PAUSE)
    }

    /// Takes a snapshot of this instant, which a thread then writes. Returns false if one is under way.
    pub(crate) fn begin(
        &'static self,
        node: &'static Node,
        locks: &mut Locks,
        report: impl FnOnce(io::Result<()>) + Send + 'static,
    ) -> bool {
        if !self.record.lock().attempts.begin() {
            return false;
        }
        self.is_scheduled.store(false, Relaxed);
        let settings = node.settings.load_full();
        let path = settings.snapshot_path();
        let conclude = move |outcome: io::Result<()>, changes, is_real: bool| {
            let mut record = self.record.lock();
            record.attempts.end(&outcome);
            match &outcome {
                Ok(()) => (record.last_success, record.changes) = (unix_millis(), changes),
                Err(error) => tracing::error!(%error, "cannot save {}", path.display()),
            }
            self.has_failed.store(outcome.is_err() && is_real, Relaxed);
            drop(record);
            report(outcome);
        };
        let errand = match Errand::hire() {
            Ok(errand) => errand,
            Err(error) => {
                conclude(Err(error), 0, true);
                return true;
            }
        };
        let (image, changes) = (Image::take(node, locks), changes(node));
        errand.run(move || {
            let (path, is_real) = (settings.snapshot_path(), image.is_ok());
            let outcome = image.and_then(|image| {
                let mut draft = Draft::create(&settings.dir)?;
                let keys = image.write(&mut draft)?;
                draft.publish(&path).map(|()| tracing::info!(keys, "saved {}", path.display()))
            });
            conclude(outcome, changes, is_real);
        });
        true
    }
}
