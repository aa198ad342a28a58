//! A replica's connection to its primary.

use std::io::{self, Write};
use std::time::Duration;

use slotwise_common::address::Address;
use slotwise_common::buffer::ByteQueue;
use slotwise_common::control::{Access, ControlConnection};
use slotwise_common::resp::encode;
use slotwise_common::text::excerpt;

use slotwise_common::socket::Socket;
use tokio::time::timeout;

use super::SPOKEN_VERSION;
use crate::journal::{HistoryId, Mark, Offset};
use crate::settings::NodeSettings;

const MAX_LINE_BYTES: usize = 4096;

/// The primary's answer to PSYNC.
#[derive(Clone, Copy)]
pub(crate) enum Agreement {
    /// The stream goes on, perhaps under another name.
    Continue(Option<HistoryId>),
    /// A snapshot follows, which is of this place.
    Snapshot(HistoryId, Offset),
}

pub(crate) struct Uplink {
    pub(crate) socket: Socket,
    output: ByteQueue,
    pub(crate) input: ByteQueue,
    patience: Duration,
}

impl Uplink {
    /// `held` is how far this node's data reaches.
    pub(crate) async fn open(
        primary: &Address,
        access: &Access,
        settings: &NodeSettings,
        held: Option<Mark>,
    ) -> io::Result<(Self, Agreement)> {
        let patience = settings.link_patience();
        let mut connection = ControlConnection::open(primary, access, patience).await?;
        connection.call(&["PING"]).await?;
        let mut introduction = vec![
            format!("listening-port {}", settings.announced_port()),
            "capa eof capa psync2 capa slotwise".to_owned(),
            format!("version {SPOKEN_VERSION}"),
        ];
        introduction.extend(settings.announced_host().map(|host| format!("ip-address {}", host.as_str())));
        for options in introduction {
            let request: Vec<_> = ["REPLCONF"].into_iter().chain(options.split(' ')).collect();
            connection.send_request(&request).await?;
            // Older servers refuse what they do not know, and can do without.
            connection.receive().await?;
        }
        let mut link = Self {
            socket: connection.into_socket(),
            output: ByteQueue::default(),
            input: ByteQueue::default(),
            patience,
        };
        let [history, next] = held.map_or(["?".to_owned(), "-1".to_owned()], |mark| {
            [mark.history.to_string(), (mark.offset + 1).to_string()]
        });
        link.send(&["PSYNC", &history, &next]).await?;
        let line = link.line().await?;
        let history = |word: &str| HistoryId::parse(word.as_bytes());
        let agreement = match line.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE"] if held.is_some() => Some(Agreement::Continue(None)),
            ["+CONTINUE", name] if held.is_some() => {
                history(name).map(|name| Agreement::Continue(Some(name)))
            }
            ["+FULLRESYNC", name, offset] => history(name)
                .zip(offset.parse::<i64>().ok().and_then(|offset| offset.try_into().ok()))
                .map(|(name, offset)| Agreement::Snapshot(name, offset)),
            _ => None,
        };
        let refusal = || io::Error::other(format!("it answers PSYNC with {:?}", excerpt(line.as_bytes())));
        Ok((link, agreement.ok_or_else(refusal)?))
    }

    async fn send(&mut self, request: &[&str]) -> io::Result<()> {
        encode::request(self.output.tail(), request);
        while !self.output.is_empty() {
            timeout(self.patience, self.socket.writable()).await??;
            self.output.write_to(&self.socket)?;
        }
        Ok(())
    }

    /// `synced` is how far this node's own log is on disk, if it has one.
    pub(crate) async fn acknowledge(&mut self, applied: Offset, synced: Option<Offset>) -> io::Result<()> {
        let (applied, on_disk) = (applied.to_string(), synced.unwrap_or(0).to_string());
        self.send(&["REPLCONF", "ACK", &applied, "FACK", &on_disk][..if synced.is_some() { 5 } else { 3 }])
            .await
    }

    /// Keeps the primary from giving up on a replica that is loading.
    pub(crate) fn show_life(&mut self) {
        if self.output.is_empty() {
            self.output.tail().push(b'\n');
        }
        let _ = self.output.write_to(&self.socket);
    }

    /// Waits for more input, without a limit. Nothing is lost if this is cancelled.
    pub(crate) async fn receive(&mut self) -> io::Result<()> {
        loop {
            self.socket.readable().await?;
            match self.input.read_from(&self.socket) {
                Ok(0) => return Err(io::Error::other("it has closed the connection")),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return outcome.map(drop),
            }
        }
    }

    /// The next line that is not empty. Empty ones come while the primary is preparing a snapshot.
    async fn line(&mut self) -> io::Result<String> {
        loop {
            match memchr::memchr(b'\n', self.input.pending()) {
                Some(end) => {
                    let line = String::from_utf8_lossy(self.input.pending()[..end].trim_ascii()).into_owned();
                    self.input.consume(end + 1);
                    if !line.is_empty() {
                        return Ok(line);
                    }
                }
                None if self.input.len() > MAX_LINE_BYTES => {
                    return Err(io::Error::other("it sends a line without end"));
                }
                None => timeout(self.patience, self.receive()).await??,
            }
        }
    }

    /// Copies the snapshot, which comes with its length or between two copies of a mark.
    pub(crate) async fn download(&mut self, file: &mut impl Write) -> io::Result<()> {
        let line = self.line().await?;
        let mark = line.strip_prefix("$EOF:").map(str::as_bytes);
        let len = line.strip_prefix('$').and_then(|len| len.parse().ok()).or(mark.map(|_| usize::MAX));
        let mut left = len.ok_or_else(|| {
            io::Error::other(format!("it sends {:?} for a snapshot", excerpt(line.as_bytes())))
        })?;
        loop {
            let pending = self.input.pending();
            let len = pending.len().saturating_sub(mark.map_or(0, <[u8]>::len)).min(left);
            file.write_all(&pending[..len])?;
            self.input.consume(len);
            left -= len;
            if mark == Some(self.input.pending()) {
                self.input.clear();
                return Ok(());
            } else if left == 0 {
                return Ok(());
            }
            timeout(self.patience, self.receive()).await??;
        }
    }
}
