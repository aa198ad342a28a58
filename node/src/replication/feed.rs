//! A connection that has asked for PSYNC: it is sent the data if it needs that, and then the stream.

use std::cell::Cell;
use std::io::{self, Seek, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use slotwise_common::address::Address;
use slotwise_common::buffer::ByteQueue;
use slotwise_common::number::parse_u64;
use slotwise_common::resp::{Args, RequestLimits, RequestScanner, Scanned};
use slotwise_common::socket::Socket;
use slotwise_common::text::Keyword;
use tokio::io::AsyncWriteExt;
use tokio::sync::{Notify, mpsc};
use tokio::time::timeout;

use super::{HEARTBEAT, Replica, open_slots};
use crate::clients::{Class, Client};
use crate::journal::{Cursor, HistoryId, Offset};
use crate::node::Node;
use crate::persistence::Errand;
use crate::persistence::folder::Draft;
use crate::persistence::image::Image;
use crate::store::Locks;

/// How many pieces of a snapshot wait for the socket.
const QUEUED_PIECES: usize = 4;
/// A replica only says how far it is.
const MAX_INPUT_BYTES: usize = 64 * 1024;
const LIMIT_CHECK_PERIOD: Duration = Duration::from_millis(100);

/// What a replica has said of itself with REPLCONF.
#[derive(Clone, Debug, Default)]
pub(crate) struct Introduction {
    pub(crate) host: Option<String>,
    pub(crate) port: u16,
    pub(crate) major_version: u64,
    /// It can take a snapshot whose length is not known in advance.
    pub(crate) reads_to_mark: bool,
    pub(crate) follows_renames: bool,
    pub(crate) wants_snapshot_only: bool,
}

pub(crate) struct Feed {
    node: &'static Node,
    introduction: Introduction,
    cursor: Cursor,
    snapshot: Option<mpsc::Receiver<io::Result<Vec<u8>>>>,
    /// It has asked with SYNC, which has neither offsets nor acknowledgements.
    is_mute: bool,
}

struct Pieces(mpsc::Sender<io::Result<Vec<u8>>>);

impl Write for Pieces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0
            .blocking_send(Ok(bytes.to_vec()))
            .map(|()| bytes.len())
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_snapshot(node: &Node, image: Image, reads_to_mark: bool, out: &mut Pieces) -> io::Result<()> {
    if reads_to_mark {
        let mark = slotwise_common::process::new_run_id();
        out.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
        image.write(&mut *out)?;
        return out.write_all(mark.as_bytes());
    }
    let mut draft = Draft::create(&node.settings.load().dir)?;
    image.write(&mut draft.file)?;
    out.write_all(format!("${}\r\n", draft.file.stream_position()?).as_bytes())?;
    draft.file.rewind()?;
    io::copy(&mut draft.file, out).map(drop)
}

impl Feed {
    /// For a replica that has `history` up to `offset`, if it can go on from there.
    pub(crate) fn resume(
        node: &'static Node,
        introduction: &Introduction,
        history: HistoryId,
        offset: Offset,
    ) -> Option<Self> {
        // What the backlog has on dropped slots may be beyond it.
        let is_understood = introduction.major_version >= 9 || node.journal.drops_by_key.load(Relaxed);
        let cursor = is_understood.then(|| node.journal.resume_reading(history, offset))??;
        node.replication.partial_syncs.fetch_add(1, Relaxed);
        Some(Self { node, introduction: introduction.clone(), cursor, snapshot: None, is_mute: false })
    }

    /// For a replica that is sent the data of this instant.
    pub(crate) fn begin(
        node: &'static Node,
        introduction: Introduction,
        is_mute: bool,
        locks: &mut Locks,
    ) -> io::Result<Self> {
        let errand = Errand::hire()?;
        locks.widen();
        let open_slots = open_slots::encode(&node.cluster.view(locks));
        let cursor = node.journal.begin_reading(locks);
        let mut image = Image::take(node, locks)?;
        image.open_slots = open_slots;
        node.journal
            .drops_by_key
            .fetch_or(introduction.major_version < 9 && !introduction.wants_snapshot_only, Relaxed);
        node.replication.slot_statements.fetch_add(1, Relaxed);
        node.replication.full_syncs.fetch_add(1, Relaxed);
        let ((pieces, snapshot), reads_to_mark) = (mpsc::channel(QUEUED_PIECES), introduction.reads_to_mark);
        errand.run(move || {
            let mut pieces = Pieces(pieces);
            if let Err(error) = write_snapshot(node, image, reads_to_mark, &mut pieces) {
                let _ = pieces.0.blocking_send(Err(error));
            }
        });
        Ok(Self { node, introduction, cursor, snapshot: Some(snapshot), is_mute })
    }

    /// The reply to the request.
    pub(crate) fn greeting(&self) -> String {
        match self.snapshot {
            _ if self.is_mute => String::new(),
            Some(_) => format!("+FULLRESYNC {} {}\r\n", self.cursor.history, self.cursor.start),
            None if self.introduction.follows_renames => format!("+CONTINUE {}\r\n", self.cursor.history),
            None => "+CONTINUE\r\n".to_owned(),
        }
    }

    /// `input` is what has come after the request.
    pub(crate) async fn run(mut self, client: &Client, socket: &Socket, input: &mut ByteQueue) {
        let snapshot = self.snapshot.take();
        let host = self.introduction.host.clone().or(client.addresses.map(|[peer, _]| peer.ip().to_string()));
        let address = Address::new(host.unwrap_or_default(), self.introduction.port);
        tracing::info!(replica = %address, is_partial = snapshot.is_none(), "a replica has connected");
        let replica = Replica {
            client: client.id,
            address: address.clone(),
            follows_setslot: self.introduction.major_version >= 8,
            is_online: snapshot.is_none(),
            acked: if snapshot.is_none() { self.cursor.start } else { 0 },
            synced: None,
            heard: Instant::now(),
        };
        let link = Link { feed: &self, client, has_acked: Notify::new(), heard: Cell::new(Instant::now()) };
        link.change_list(|list| list.push(replica));

        let ending = tokio::select! {
            ending = link.send(socket, snapshot) => ending,
            ending = link.listen(socket, input) => ending,
            ending = link.enforce_limits() => ending,
            () = client.mailbox.flagged() => Err(io::Error::other("CLIENT KILL has closed it")),
        };
        link.change_list(|list| list.retain(|replica| replica.client != client.id));
        if let Err(error) = ending {
            tracing::warn!(replica = %address, "the link to a replica has ended: {error}");
        }
    }
}

/// What the three activities of a running feed have in common.
struct Link<'a> {
    feed: &'a Feed,
    client: &'a Client,
    has_acked: Notify,
    /// When it last sent anything, or took some of the snapshot.
    heard: Cell<Instant>,
}

impl Link<'_> {
    fn change_list(&self, change: impl FnOnce(&mut Vec<Replica>)) {
        self.feed.node.replication.replicas.change(&self.feed.node.settings.load(), change);
    }

    async fn send(
        &self,
        mut socket: &Socket,
        snapshot: Option<mpsc::Receiver<io::Result<Vec<u8>>>>,
    ) -> io::Result<()> {
        let Feed { node, introduction, cursor, is_mute, .. } = self.feed;
        if let Some(mut pieces) = snapshot {
            let mut has_begun = false;
            loop {
                match timeout(HEARTBEAT, pieces.recv()).await {
                    Ok(Some(piece)) => socket.write_all(&piece?).await.map(|()| has_begun = true)?,
                    Ok(None) => break,
                    Err(_) if has_begun => {}
                    Err(_) => socket.write_all(b"\n").await?,
                }
                self.heard.set(Instant::now());
            }
            if introduction.wants_snapshot_only {
                return Ok(());
            }
            // The mark is only recognized at the very end of what has arrived.
            if introduction.reads_to_mark {
                self.has_acked.notified().await;
            }
        }
        if !is_mute {
            // A replica at offset 0 passes for one that is still loading.
            node.journal.request_acks(cursor.start.max(1));
            node.log.hasten();
        }
        let mut bytes = Vec::new();
        while cursor.read(&mut bytes).await.is_some() {
            socket.write_all(&bytes).await?;
        }
        Ok(())
    }

    async fn listen(&self, socket: &Socket, input: &mut ByteQueue) -> io::Result<()> {
        let (mut scanner, limits) =
            (RequestScanner::default(), RequestLimits::with_bulk_bytes(MAX_INPUT_BYTES));
        loop {
            let mut args = Args::new();
            let len = match scanner.scan(input.pending(), limits, &mut args).map_err(io::Error::other)? {
                Scanned::Request { len } | Scanned::Inline { len, .. } | Scanned::Blank { len } => len,
                Scanned::Incomplete if input.len() > MAX_INPUT_BYTES => {
                    return Err(io::Error::other("it sends too much"));
                }
                Scanned::Incomplete => 0,
            };
            if let [name, option, offset, rest @ ..] = &args[..]
                && len > 0
                && name.is("replconf")
                && option.is("ack")
            {
                self.note_ack(
                    parse_u64(offset).unwrap_or(0),
                    rest.get(1).and_then(|offset| parse_u64(offset)),
                );
            }
            drop(args);
            if len > 0 {
                input.consume(len);
                continue;
            }
            socket.readable().await?;
            match input.read_from(socket) {
                Ok(0) => return Err(io::Error::other("it has closed the connection")),
                Ok(_) => self.heard.set(Instant::now()),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn note_ack(&self, acked: Offset, synced: Option<Offset>) {
        self.has_acked.notify_one();
        self.change_list(|list| {
            for replica in
                list.iter_mut().filter(|replica| replica.client == self.client.id && !self.feed.is_mute)
            {
                (replica.is_online, replica.heard) = (true, Instant::now());
                (replica.acked, replica.synced) = (replica.acked.max(acked), synced);
            }
        });
    }

    async fn enforce_limits(&self) -> io::Result<()> {
        loop {
            tokio::time::sleep(LIMIT_CHECK_PERIOD).await;
            let (settings, now) = (self.feed.node.settings.load(), Instant::now());
            let (unread, limit) = (
                self.feed.cursor.unread().unwrap_or(0) as usize,
                settings.client_output_buffer_limit.of(Class::Replica),
            );
            // What the backlog keeps anyway costs nothing.
            self.client.report_output(if unread > settings.repl_backlog_size.0 { unread } else { 0 }, limit);
            if self.client.is_over(limit, now) {
                return Err(io::Error::other("it is too far behind (client-output-buffer-limit)"));
            }
            let is_expected_to_speak = !self.feed.is_mute || unread > 0;
            if !is_expected_to_speak {
                self.heard.set(now);
            } else if now - self.heard.get() > settings.link_patience() {
                return Err(io::Error::other("it is silent (repl-timeout)"));
            }
        }
    }
}
