//! Connections to nodes: pipelined links that a worker's clients share, and private ones.

mod links;
mod outbox;
mod private;
mod refusal;

use std::fmt;

pub(crate) use links::{Asker, LinkId, Links};
pub(crate) use outbox::UNCOPIED_BYTES;
pub(crate) use private::{IdleConnections, PrivateConnection};
pub(crate) use refusal::{Attempts, Refusal, outcome_unknown};
use slotwise_common::resp::Protocol;

/// The connection state that a request depends on. Each has links of its own, so a reply never has
/// to be reshaped and a request never runs in the wrong database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Dialect {
    pub(crate) protocol: Protocol,
    pub(crate) db: u16,
}

impl Dialect {
    /// For requests whose replies the proxy reads itself.
    pub(crate) fn plain(self) -> Self {
        Self { protocol: Protocol::Resp2, ..self }
    }
}

/// Why a connection to a node is of no use.
#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// It could not be made, or it broke.
    Unreachable(String),
    /// The node refuses the dialect, with this error.
    Refused(String),
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::TimedOut => Self::Unreachable("it does not answer".to_owned()),
            _ => Self::Unreachable(error.to_string()),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Unreachable(why) | Self::Refused(why)) = self;
        formatter.write_str(why)
    }
}
