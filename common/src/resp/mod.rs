//! The Redis protocol. The scanners find boundaries without copying; `encode` writes frames.

pub mod encode;
mod inline;
mod reply;
mod request;

pub use reply::{Element, MalformedReply, ReplyScanner, elements};
pub use request::{Args, ProtocolError, RequestLimits, RequestScanner, Scanned, split_request};

/// The protocol version of a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

impl Protocol {
    pub const fn number(self) -> i64 {
        match self {
            Self::Resp2 => 2,
            Self::Resp3 => 3,
        }
    }
}
