//! A plain client for control paths: discovery, forming a cluster, moving keys.

use std::io;
use std::time::Duration;

pub use redis_protocol::resp2::types::OwnedFrame as Frame;

use tokio::time::timeout;

use crate::address::Address;
use crate::buffer::ByteQueue;
use crate::resp::{Element, ReplyScanner, encode};
use crate::settings::Secret;
use crate::socket::Socket;
use crate::tls::{self, Connector};

const MAX_REPLY_BYTES: usize = 2 * 1024 * 1024 * 1024;
/// redis-protocol's decoder recurses, so it is handed nothing deeper than this.
const MAX_DEPTH: usize = 32;

/// What it takes to be let in by a node.
#[derive(Clone, Default)]
pub struct Access {
    pub tls: Option<Connector>,
    pub user: String,
    pub password: Secret,
}

impl Access {
    /// AUTH's arguments, if there is a password.
    pub fn login(&self) -> Vec<&str> {
        let words = [self.user.as_str(), self.password.reveal()].into_iter();
        words.filter(|word| !word.is_empty() && !self.password.reveal().is_empty()).collect()
    }
}

/// A connection on which every wait ends after `patience` without progress.
pub struct ControlConnection {
    socket: Socket,
    input: ByteQueue,
    scanner: ReplyScanner,
    pub patience: Duration,
}

impl ControlConnection {
    pub async fn open(address: &Address, access: &Access, patience: Duration) -> io::Result<Self> {
        let connect =
            async { tls::connect(access.tls.as_ref(), &address.host, address.connect().await?).await };
        let socket = timeout(patience, connect).await??;
        let mut connection =
            Self { socket, input: ByteQueue::default(), scanner: ReplyScanner::default(), patience };
        if let login @ [_, ..] = &access.login()[..] {
            connection.send_request(&[&["AUTH"], login].concat()).await?;
            if let Frame::Error(error) = connection.receive().await? {
                // A server without AUTH would quote the password.
                let reason = error.split(", with args").next().unwrap_or_default();
                return Err(io::Error::new(
                    io::ErrorKind::PermissionDenied,
                    format!("it refuses the login: {reason}"),
                ));
            }
        }
        Ok(connection)
    }

    /// The socket of a connection on which no reply is outstanding.
    pub fn into_socket(self) -> Socket {
        self.socket
    }

    /// Sends one command and returns its reply. An error reply becomes an `Err` with its text.
    pub async fn call<T: AsRef<[u8]>>(&mut self, args: &[T]) -> io::Result<Frame> {
        self.send_request(args).await?;
        match self.receive().await? {
            Frame::Error(message) => Err(io::Error::other(message)),
            reply => Ok(reply),
        }
    }

    /// Like `call`, for a reply that is text.
    pub async fn call_text<T: AsRef<[u8]>>(&mut self, args: &[T]) -> io::Result<String> {
        text(&self.call(args).await?).ok_or_else(|| io::Error::other("the reply is not text"))
    }

    pub async fn send_request<T: AsRef<[u8]>>(&mut self, args: &[T]) -> io::Result<()> {
        self.send(&encode::frame(|out| encode::request(out, args))).await
    }

    /// Sends encoded requests, whose replies the caller then receives.
    pub async fn send(&mut self, mut requests: &[u8]) -> io::Result<()> {
        while !requests.is_empty() {
            timeout(self.patience, self.socket.writable()).await??;
            match self.socket.try_write(requests) {
                Ok(len) => requests = &requests[len..],
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub async fn receive(&mut self) -> io::Result<Frame> {
        decode(&self.receive_bytes().await?)
    }

    /// The next reply as it came, in either protocol version. Nothing is lost if this is cancelled.
    pub async fn receive_bytes(&mut self) -> io::Result<Vec<u8>> {
        loop {
            match self.arrived()? {
                Some(frame) => return Ok(frame),
                None => timeout(self.patience, self.socket.readable()).await??,
            }
        }
    }

    /// The next reply, if it is there.
    pub fn try_receive(&mut self) -> io::Result<Option<Frame>> {
        self.arrived()?.as_deref().map(decode).transpose()
    }

    fn arrived(&mut self) -> io::Result<Option<Vec<u8>>> {
        loop {
            if let Some(len) = self.scanner.scan(self.input.pending()).map_err(io::Error::other)? {
                let frame = self.input.pending()[..len].to_vec();
                self.input.consume(len);
                return Ok(Some(frame));
            }
            if self.input.len() > MAX_REPLY_BYTES {
                return Err(io::Error::other("the reply is too large"));
            }
            match self.input.read_from(&self.socket) {
                Ok(0) => {
                    return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed"));
                }
                Ok(_) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    /// Whether an idle connection is still open and silent, and so fit for another request.
    pub fn is_reusable(&self) -> bool {
        self.input.is_empty() && self.socket.is_quiet()
    }
}

/// The content of a simple or bulk string.
pub fn text(frame: &Frame) -> Option<String> {
    match frame {
        Frame::SimpleString(bytes) | Frame::BulkString(bytes) => {
            Some(String::from_utf8_lossy(bytes).into_owned())
        }
        _ => None,
    }
}

/// Builds the values of one whole, scanned RESP2 reply.
fn decode(reply: &[u8]) -> io::Result<Frame> {
    if depth(reply) > MAX_DEPTH {
        return Err(io::Error::other("the reply is nested too deeply"));
    }
    match redis_protocol::resp2::decode::decode(reply) {
        Ok(Some((frame, _))) => Ok(frame),
        _ => Err(io::Error::other("the reply is not valid RESP2")),
    }
}

/// How deeply aggregates nest, counted no further than just past the limit.
fn depth(mut reply: &[u8]) -> usize {
    let (mut owed, mut deepest) = (Vec::new(), 0);
    while let Ok(Some(element)) = Element::read(reply)
        && deepest <= MAX_DEPTH
    {
        reply = &reply[element.len..];
        if let Some(siblings) = owed.last_mut() {
            *siblings -= 1;
        }
        owed.push(element.children);
        while owed.pop_if(|children| *children == 0).is_some() {}
        deepest = deepest.max(owed.len());
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nesting_is_limited_before_decoding() {
        let nested = |levels| [b"*1\r\n".repeat(levels), b":1\r\n".to_vec()].concat();
        assert!(decode(&nested(MAX_DEPTH)).is_ok());
        assert!(decode(&nested(1_000_000)).unwrap_err().to_string().contains("too deeply"));
        assert_eq!(depth(b"*2\r\n*1\r\n:1\r\n*1\r\n*1\r\n:1\r\n"), 3);
    }
}
