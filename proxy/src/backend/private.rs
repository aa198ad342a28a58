//! A connection that one request or client has to itself, for whatever blocks or keeps state.

use std::time::{Duration, Instant};

use slotwise_common::address::Address;
use slotwise_common::control::ControlConnection;
use slotwise_common::resp::{Element, encode};

use super::{Dialect, Fault};
use crate::settings::Setup;

/// Each worker keeps this many for reuse, for this long.
const MAX_IDLE: usize = 256;
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

pub(crate) struct PrivateConnection {
    pub(crate) node: Address,
    pub(crate) wire: ControlConnection,
    /// `None` after requests that may have changed it.
    pub(crate) dialect: Option<Dialect>,
    /// What CLIENT ID gave, by which the node can be told to unblock it.
    pub(crate) id: Option<i64>,
    /// What other nodes know its watches by. Only Slotwise nodes give one.
    pub(crate) token: Option<i64>,
    /// It may still watch keys, which its next user must not inherit.
    pub(crate) has_stale_watch: bool,
    /// It must not be used again.
    pub(crate) is_spent: bool,
}

impl PrivateConnection {
    /// Returns only once the node has answered, so that no write is ever sent into a frozen one.
    pub(crate) async fn open(node: &Address, dialect: Dialect, settings: &Setup) -> Result<Self, Fault> {
        let wire = ControlConnection::open(node, &settings.to_nodes, settings.connect_timeout.0).await?;
        let mut connection = Self {
            node: node.clone(),
            wire,
            dialect: Some(Dialect::default()),
            id: None,
            token: None,
            has_stale_watch: false,
            is_spent: false,
        };
        connection.id = Element::integer_of(&connection.call(&["CLIENT", "ID"]).await?);
        connection.token = Element::integer_of(&connection.call(&["SPAN", "HELLO"]).await?);
        connection.prepare(dialect).await?;
        connection.wire.patience = settings.backend_timeout.0;
        Ok(connection)
    }

    /// Makes it speak `dialect`, and watch nothing that it should not.
    pub(crate) async fn prepare(&mut self, dialect: Dialect) -> Result<(), Fault> {
        let current = self.dialect.take();
        let (version, db) = (dialect.protocol.number().to_string(), dialect.db.to_string());
        let steps: [(bool, &[&str]); 3] = [
            (std::mem::take(&mut self.has_stale_watch), &["UNWATCH"]),
            (current.is_none_or(|current| current.protocol != dialect.protocol), &["HELLO", &version]),
            (current.is_none_or(|current| current.db != dialect.db), &["SELECT", &db]),
        ];
        for (_, request) in steps.into_iter().filter(|(is_needed, _)| *is_needed) {
            if let Some(error) = self.call(request).await?.strip_prefix(b"-") {
                return Err(Fault::Refused(String::from_utf8_lossy(error.trim_ascii_end()).into_owned()));
            }
        }
        self.dialect = Some(dialect);
        Ok(())
    }

    pub(crate) async fn call<T: AsRef<[u8]>>(&mut self, request: &[T]) -> Result<Vec<u8>, Fault> {
        self.wire.send(&encode::frame(|out| encode::request(out, request))).await?;
        Ok(self.wire.receive_bytes().await?)
    }
}

/// One worker's private connections that are between uses.
#[derive(Default)]
pub(crate) struct IdleConnections(Vec<(Instant, PrivateConnection)>);

impl IdleConnections {
    pub(crate) fn take(&mut self, node: &Address, dialect: Dialect) -> Option<PrivateConnection> {
        loop {
            let fits = |(_, idle): &(_, PrivateConnection)| {
                idle.node == *node && idle.dialect.is_none_or(|spoken| spoken == dialect)
            };
            let (_, connection) = self.0.remove(self.0.iter().rposition(fits)?);
            if connection.wire.is_reusable() {
                return Some(connection);
            }
        }
    }

    /// The connection must owe no replies.
    pub(crate) fn put(&mut self, connection: PrivateConnection) {
        if self.0.len() < MAX_IDLE && !connection.is_spent && connection.id.is_some() {
            self.0.push((Instant::now(), connection));
        }
    }

    /// Closes those that have been idle for long, and those to nodes that `keep` rejects.
    pub(crate) fn prune(&mut self, keep: impl Fn(&Address) -> bool) {
        self.0.retain(|(since, connection)| since.elapsed() < MAX_IDLE_TIME && keep(&connection.node));
    }
}
