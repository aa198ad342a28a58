//! Stores what an atomic migration's source sends, in slots that clients do not see.

use slotwise_common::command::table;
use slotwise_common::resp::{Args, RequestScanner, Scanned};
use slotwise_common::slot::Slot;

use super::{Executor, dispatch, dump, replay};
use crate::clients::Client;
use crate::migration::Ending;
use crate::migration::import::Import;
use crate::persistence::rdb;
use crate::request::{Call, Context, Error, Reply, Session};
use crate::settings::NodeSettings;
use crate::stats::WorkerStats;
use crate::store::table::Keyed;
use crate::store::{self, Db, Entry, EventClass, Stage};

const DAMAGED: &str = "The stream is damaged";
/// One step takes about this much, all of one slot.
const STEP_BYTES: usize = 16 * 1024;

pub(crate) struct Intake<'a> {
    import: &'a Import,
    stats: &'static WorkerStats,
    session: Session,
}

impl<'a> Intake<'a> {
    pub(crate) fn new(import: &'a Import, stats: &'static WorkerStats) -> Self {
        Self { import, stats, session: Session::new(Client::detached()) }
    }

    /// Applies the start of a frame's body, and returns how much. That is nothing while writes are paused.
    pub(crate) fn step(
        &mut self,
        executor: &mut Executor,
        body: &[u8],
        has_keys: bool,
    ) -> Result<usize, Ending> {
        let Import { authority, job } = self.import;
        let (slot, _) = store::read_place(&mut { body }).ok_or(DAMAGED)?;
        let settings = authority.node.settings.load();
        executor.in_background(|db| {
            // The source says when a key has expired, and has told subscribers of every change.
            (db.is_replaying, db.recorded_events, db.routed_slot) = (true, EventClass::empty(), Some(slot));
            if db.locks.stage(slot, &job.gate) != Some(Stage::Hidden) {
                return Err("The stream has data of a slot that is not being imported".into());
            } else if !authority.is_in_force()? || authority.node.pause.current().is_some() {
                return Ok(0);
            }
            let (mut rest, mut keys) = (body, 0);
            while body.len() - rest.len() < STEP_BYTES && !rest.is_empty() {
                let mut item = rest;
                let (own_slot, index) = store::read_place(&mut item).ok_or(DAMAGED)?;
                if own_slot != slot {
                    break;
                }
                db.index = index;
                if has_keys {
                    store_key(
                        db,
                        slot,
                        rdb::read_entry(&mut item, &settings)
                            .map_err(|error| format!("{DAMAGED}: {error}"))?,
                    )?;
                    keys += 1;
                } else {
                    self.run_change(db, slot, &settings, &mut item)?;
                }
                rest = item;
            }
            job.status().keys += keys;
            Ok(body.len() - rest.len())
        })
    }

    fn run_change(
        &mut self,
        db: &mut Db,
        slot: Slot,
        settings: &NodeSettings,
        input: &mut &[u8],
    ) -> Result<(), Ending> {
        let (bytes, mut request) = (*input, Args::new());
        let Ok(Scanned::Request { len }) =
            RequestScanner::default().scan(bytes, replay::LIMITS, &mut request)
        else {
            return Err(DAMAGED.into());
        };
        *input = &bytes[len..];
        let command = table().resolve(&request).ok().filter(|command| replay::is_effect(command));
        let command =
            command.filter(|command| matches!(command.slot(&request), Ok(Some(own)) if own == slot));
        let command = command.ok_or("The stream has a change that the target does not know")?;
        let (mut replies, node) = (slotwise_common::buffer::lease(), self.import.authority.node);
        self.session.db = db.index;
        let outcome = dispatch::run_handler(&mut Call {
            node,
            stats: self.stats,
            settings,
            reply: Reply { out: &mut replies, protocol: self.session.protocol, limit: usize::MAX },
            session: &mut self.session,
            db,
            command,
            request: &request,
            args: &request[command.name_len()..],
            context: Context::Nested,
        });
        slotwise_common::buffer::release(replies);
        match outcome {
            Err(Error::Reply(error)) => {
                Err(format!("{} fails on the target: {error}", command.name.to_uppercase()).into())
            }
            _ => Ok(()),
        }
    }
}

fn store_key(db: &mut Db, slot: Slot, entry: Entry) -> Result<(), Ending> {
    if Slot::of_key(entry.key()) != slot {
        return Err(DAMAGED.into());
    }
    db.activity.changes += 1;
    if db.records_effects() {
        dump::describe_entry(db, &entry);
        db.close_effects(&[]);
    }
    let access = entry.access();
    db.insert(entry).set_access(access);
    Ok(())
}
