//! A replica at work: it connects to its primary, takes a snapshot if it has to, and applies the stream.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use slotwise_common::process::local_runtime;
use slotwise_common::slot::Slot;
use tokio::time::{interval, sleep};

use crate::clients::{Client, Modes};
use crate::cluster::{LinkNews, SlotChange, Upstream};
use crate::commands::{Replayer, parse_slot_change};
use crate::journal::{HistoryId, Mark, Offset};
use crate::migration::Statement;
use crate::node::Node;
use crate::persistence::folder::Draft;
use crate::persistence::image::{self, Notes, Purpose};
use crate::persistence::log::Player;
use crate::persistence::window::Window;
use crate::replication::{Agreement, HEARTBEAT, LinkState, LinkStatus, Uplink, open_slots};
use crate::request::Session;
use crate::scripting::Libraries;
use crate::store::{Db, DbIndex};

/// The pause before the next attempt doubles from the one to the other.
const PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_secs(1)];
/// Each of these attempts costs the primary a snapshot.
const PAUSES_AFTER_FAULT: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];
/// How long a SETSLOT waits for gossip to bring the node that it names.
const STRANGER_PATIENCE: Duration = Duration::from_secs(5);
/// The stream is not applied while this much is waiting for the log.
const MAX_SPOOLED_BYTES: usize = 64 << 20;
const POLL: Duration = Duration::from_millis(10);

enum Ending {
    Lost(io::Error),
    /// The primary has sent this, which cannot be applied.
    Fault(String),
}

impl From<io::Error> for Ending {
    fn from(error: io::Error) -> Self {
        Self::Lost(error)
    }
}

/// Runs for the life of the process, on a thread that may block.
pub(super) fn run(node: &'static Node) {
    let runtime = match local_runtime() {
        Ok(runtime) => runtime,
        Err(error) => return tracing::error!(%error, "this node cannot be a replica"),
    };
    runtime.block_on(async {
        let mut duties = node.cluster.duties();
        loop {
            let upstream = duties.borrow_and_update().upstream.clone();
            let follow = async {
                match &upstream {
                    Some(upstream) => Follower { node, upstream }.run().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = follow => {}
                _ = duties.wait_for(|duties| duties.upstream != upstream) => {}
            }
        }
    });
}

struct Follower<'a> {
    node: &'static Node,
    upstream: &'a Upstream,
}

/// Has the link in CLIENT LIST for as long as it exists.
struct Listing(&'static Node, Arc<Client>);

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.clients.remove(&self.1);
    }
}

impl Follower<'_> {
    fn show<R>(&self, change: impl FnOnce(&mut LinkStatus) -> R) -> R {
        change(&mut self.node.replication.link.lock())
    }

    fn report(&self, news: LinkNews) {
        self.node.cluster.tell(|machine| machine.hear_of_link(self.upstream.id, news));
    }

    async fn run(&self) {
        self.show(|status| *status = LinkStatus { era: self.upstream.era, ..LinkStatus::default() });
        self.report(LinkNews::Down);
        let (mut failures, mut last_reason) = (0, String::new());
        loop {
            self.show(|status| status.state = LinkState::Connecting);
            let began = Instant::now();
            let Err(ending) = self.follow().await;
            let was_up = self.show(|status| std::mem::take(&mut status.state)) == LinkState::Up;
            let [first, longest] = match ending {
                Ending::Lost(error) => {
                    self.report(LinkNews::Down);
                    if std::mem::replace(&mut last_reason, error.to_string()) != last_reason || was_up {
                        tracing::warn!(primary = %self.upstream.id, "no link to the primary: {error}");
                    }
                    PAUSES
                }
                Ending::Fault(fault) => {
                    tracing::error!(
                        "this replica cannot apply what its primary sends, and will not stand for election: {fault}"
                    );
                    self.node.journal.disown_history();
                    self.report(LinkNews::Fault);
                    self.show(|status| status.fault = Some(fault));
                    PAUSES_AFTER_FAULT
                }
            };
            failures = if was_up && began.elapsed() > longest { 0 } else { 16.min(failures + 1) };
            sleep(longest.min(first * (1 << failures) / 2)).await;
        }
    }

    async fn follow(&self) -> Result<std::convert::Infallible, Ending> {
        let node = self.node;
        let address =
            self.upstream.address.as_ref().ok_or_else(|| io::Error::other("its address is not known"))?;
        let held = node.journal.mark().filter(|mark| mark.offset > 0);
        let settings = node.settings.load_full();
        let (mut link, agreement) =
            Uplink::open(address, &node.security.to_primary(&settings), &settings, held).await?;
        match agreement {
            Agreement::Continue(renamed) => {
                let mut locks = node.keyspace.locks();
                locks.widen();
                self.check_era()?;
                if renamed.is_some_and(|history| held.is_none_or(|mark| mark.history != history)) {
                    Statement::forget_all(node, &mut locks);
                }
                renamed
                    .or(held.map(|mark| mark.history))
                    .into_iter()
                    .for_each(|history| node.journal.continue_as(history, &mut locks));
            }
            Agreement::Snapshot(history, offset) => self.replace_data(&mut link, history, offset).await?,
        }
        tracing::info!(primary = %address, is_partial = matches!(agreement, Agreement::Continue(_)), "following the primary");
        self.report(LinkNews::Up);
        self.show(|status| {
            (status.state, status.fault, status.heard) = (LinkState::Up, None, Some(Instant::now()))
        });
        self.apply_stream(link).await
    }

    /// The answer holds for as long as the wide lock is held.
    fn check_era(&self) -> io::Result<()> {
        (self.node.journal.era() == self.upstream.era)
            .then_some(())
            .ok_or_else(|| io::Error::other("it is no longer this node's primary"))
    }

    async fn replace_data(
        &self,
        link: &mut Uplink,
        history: HistoryId,
        offset: Offset,
    ) -> Result<(), Ending> {
        let (node, settings) = (self.node, self.node.settings.load_full());
        self.show(|status| status.state = LinkState::Syncing);
        let mut file = Draft::create(&settings.dir)?;
        link.download(&mut file).await?;
        let (mut items, mut shown) = (0u64, Instant::now());
        let mut read = |file: &Draft, purpose| {
            image::read(node, &mut Window::open(&file.path)?, purpose, || {
                items += 1;
                if items % 64 == 0 && shown.elapsed() >= HEARTBEAT {
                    shown = Instant::now();
                    link.show_life();
                }
                Ok(())
            })
        };
        let unreadable = |error: io::Error| match error.kind() {
            io::ErrorKind::InvalidData => Ending::Fault(format!("its snapshot cannot be loaded: {error}")),
            _ => Ending::Lost(error),
        };
        // What this node has may be the last copy, and is not given up for a file that does not load.
        if DbIndex::all().any(|db| node.keyspace.key_count(db) > 0) {
            read(&file, Purpose::Check).map_err(unreadable)?;
        }
        let load = |file: &Draft| {
            self.begin_loading()?;
            let notes = read(file, Purpose::LoadAll)
                .inspect_err(|_| self.discard_data(&mut Db::new(node.keyspace, 0)));
            notes.inspect(|notes: &Notes| node.journal.restart_at(Mark { history, offset, db: notes.db }))
        };
        let outcome = node.log.rebase(node, file, load);
        node.keyspace.set_loading(false);
        let (notes, file) = outcome.map_err(unreadable)?;
        if let Some(Err(error)) =
            file.filter(|_| !settings.save.0.is_empty()).map(|file| file.publish(&settings.snapshot_path()))
        {
            tracing::warn!(%error, "cannot keep the primary's snapshot");
        }
        node.saves.forget_changes(node);
        let patience = Instant::now() + STRANGER_PATIENCE;
        for (slot, change) in open_slots::decode(&notes.open_slots) {
            self.mirror(slot, change, patience).await;
        }
        Ok(())
    }

    /// From here to the end of the load the node stands in no election, and so stays a replica.
    fn begin_loading(&self) -> io::Result<()> {
        let (node, mut db) = (self.node, Db::new(self.node.keyspace, 0));
        let (outcome, _) = node.cluster.change(&mut db.locks, |machine, _| {
            self.check_era()?;
            machine.hear_of_link(self.upstream.id, LinkNews::Reloading);
            machine.close_mirrored_slots();
            node.keyspace.set_loading(true);
            Ok(())
        });
        outcome.inspect(|()| self.discard_data(&mut db))
    }

    fn discard_data(&self, db: &mut Db) {
        db.lock_all();
        Statement::forget_all(self.node, &mut db.locks);
        self.node.ledger.clear();
        DbIndex::all().for_each(|index| db.within(index, |db| db.flush().free_later()));
        *self.node.scripts.libraries.lock() = Libraries::default();
        self.node.journal.disown_history();
    }

    /// Resolves once nodes.conf has the change, which the primary then takes for safe.
    async fn mirror(&self, slot: Slot, change: SlotChange<&[u8]>, patience: Instant) {
        let cluster = &self.node.cluster;
        loop {
            let mirror = |machine: &mut crate::cluster::Machine, _: &mut _| {
                self.check_era().map_or(Ok(()), |()| machine.mirror_slot(slot, change))
            };
            let (outcome, revision) = cluster.change(&mut self.node.keyspace.locks(), mirror);
            match outcome {
                Ok(()) => return cluster.saved(revision).await,
                Err(_) if Instant::now() < patience => sleep(POLL).await,
                Err(refusal) => {
                    return tracing::warn!(%slot, %refusal, "cannot follow the primary's CLUSTER SETSLOT");
                }
            }
        }
    }

    /// Like `mirror`, for an atomic migration.
    async fn obey(&self, statement: Statement) {
        let node = self.node;
        let (_, revision) = node.cluster.change(&mut node.keyspace.locks(), |machine, locks| {
            self.check_era().map(|()| statement.obey(node, machine, locks))
        });
        node.cluster.saved(revision).await;
    }

    async fn apply_stream(&self, mut link: Uplink) -> Result<std::convert::Infallible, Ending> {
        let node = self.node;
        let addresses = link.socket.addresses().ok();
        let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
        let mut session =
            Session::new(Client::new(node.clients.next_id(), addresses, link.socket.tcp().as_raw_fd(), task));
        session.link = Modes::PRIMARY;
        let listing = Listing(node, Arc::clone(&session.client));
        node.clients.add_apart(&listing.1);
        session.report(Instant::now(), None);
        let mut replayer = Replayer::new(node, session, Some(self.upstream.era));
        replayer.select(node.journal.mark().and_then(|mark| mark.db));
        let (mut beats, mut log, mut heard) = (interval(HEARTBEAT), node.log.watch(), Instant::now());
        let synced = || Some(node.log.progress()).filter(|log| log.is_on).map(|log| log.synced);
        let (mut reported, mut owes_report) = (None, true);
        loop {
            self.apply_input(&mut link, &mut replayer).await?;
            if std::mem::take(&mut owes_report) | std::mem::take(&mut replayer.asides.wants_ack)
                || synced() != reported
            {
                reported = synced();
                link.acknowledge(node.journal.offset(), reported).await?;
            }

            tokio::select! {
                received = link.receive(), if node.journal.spooled_bytes() < MAX_SPOOLED_BYTES => {
                    heard = received.map(|()| Instant::now())?;
                    self.show(|status| status.heard = Some(heard));
                }
                _ = beats.tick() => owes_report = true,
                _ = log.changed() => {}
                () = listing.1.mailbox.flagged() => return Err(io::Error::other("CLIENT KILL has closed it").into()),
            }
            if owes_report && heard.elapsed() > node.settings.load().link_patience() {
                return Err(io::Error::other("it is silent (repl-timeout)").into());
            }
        }
    }

    async fn apply_input(&self, link: &mut Uplink, replayer: &mut Replayer) -> Result<(), Ending> {
        replayer.catch_up();
        let mut has_played = false;
        while let Some(len) = replayer.play(link.input.pending()).map_err(Ending::Fault)? {
            link.input.consume(len);
            has_played = true;
            for statement in std::mem::take(&mut replayer.asides.statements) {
                self.obey(statement).await;
            }
            for args in std::mem::take(&mut replayer.asides.slot_changes) {
                if let Ok((slot, change, _)) =
                    parse_slot_change(&args.iter().map(Vec::as_slice).collect::<Vec<_>>())
                {
                    self.mirror(slot, change, Instant::now() + STRANGER_PATIENCE).await;
                }
            }
        }
        if has_played {
            replayer.session.report(Instant::now(), None);
            self.node.log.hasten();
        }
        Ok(self.check_era()?)
    }
}
