//! A connection, with or without TLS, that is used by readiness.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustix::buffer::spare_capacity;
use rustix::net::RecvFlags;
use rustls::Connection;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::pacing;

/// The most that one TLS record holds.
const RECORD_BYTES: usize = 16 * 1024;

pub struct Socket {
    tcp: TcpStream,
    tls: Option<Box<RefCell<Session>>>,
}

struct Session {
    connection: Connection,
    /// Decrypted, and not yet read.
    readable: usize,
    /// The length of the text whose record is not wholly sent. Until it is, the peer can read none of it.
    sealed: usize,
}

/// The socket as rustls wants it.
struct Wire<'a>(&'a TcpStream);

impl Read for Wire<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.try_read(buffer)
    }
}

impl Write for Wire<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Session {
    /// Returns false at the end of the stream.
    fn receive(&mut self, tcp: &TcpStream) -> io::Result<bool> {
        if self.connection.read_tls(&mut Wire(tcp))? == 0 {
            return Ok(false);
        }
        let state = self.connection.process_new_packets();
        // The peer is told why.
        let state = state.inspect_err(|_| _ = self.flush(tcp));
        self.readable =
            state.map_err(|error| io::Error::other(format!("TLS: {error}")))?.plaintext_bytes_to_read();
        Ok(true)
    }

    fn flush(&mut self, tcp: &TcpStream) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(&mut Wire(tcp))?;
        }
        Ok(())
    }

    /// How much can be read; 0 at the end of the stream.
    fn available(&mut self, tcp: &TcpStream) -> io::Result<usize> {
        while self.readable == 0 && self.receive(tcp)? {}
        Ok(self.readable)
    }

    /// No more than is available.
    fn take(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.readable -= buffer.len();
        self.connection.reader().read_exact(buffer).map(|()| buffer.len())
    }

    fn write(&mut self, tcp: &TcpStream, bytes: &[u8]) -> io::Result<usize> {
        if self.sealed == 0 {
            self.sealed = self.connection.writer().write(&bytes[..bytes.len().min(RECORD_BYTES)])?;
        }
        self.flush(tcp).map(|()| std::mem::take(&mut self.sealed).min(bytes.len()))
    }
}

impl From<TcpStream> for Socket {
    fn from(tcp: TcpStream) -> Self {
        Self { tcp, tls: None }
    }
}

impl Socket {
    /// Goes through the handshake, for as long as that takes.
    pub(crate) async fn secure(tcp: TcpStream, connection: Connection) -> io::Result<Self> {
        let mut session = Session { connection, readable: 0, sealed: 0 };
        loop {
            let step = if session.connection.wants_write() {
                tcp.writable().await?;
                session.flush(&tcp)
            } else if session.connection.is_handshaking() {
                tcp.readable().await?;
                let has_more = session.receive(&tcp);
                has_more.and_then(|has_more| {
                    has_more.then_some(()).ok_or(io::Error::other("TLS: the peer has hung up"))
                })
            } else {
                return Ok(Self { tcp, tls: Some(Box::new(session.into())) });
            };
            step.or_else(|error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) })?;
        }
    }

    /// The peer's, and its own.
    pub fn addresses(&self) -> io::Result<[std::net::SocketAddr; 2]> {
        Ok([self.tcp.peer_addr()?, self.tcp.local_addr()?])
    }

    /// For its descriptor and options.
    pub fn tcp(&self) -> &TcpStream {
        &self.tcp
    }

    #[inline]
    pub fn poll_read_ready(&self, context: &mut Context) -> Poll<io::Result<()>> {
        if self.tls.as_ref().is_some_and(|session| session.borrow().readable > 0) {
            return Poll::Ready(Ok(()));
        }
        self.tcp.poll_read_ready(context)
    }

    #[inline]
    pub fn poll_write_ready(&self, context: &mut Context) -> Poll<io::Result<()>> {
        self.tcp.poll_write_ready(context)
    }

    pub async fn readable(&self) -> io::Result<()> {
        poll_fn(|context| self.poll_read_ready(context)).await
    }

    pub async fn writable(&self) -> io::Result<()> {
        poll_fn(|context| self.poll_write_ready(context)).await
    }

    /// Appends what has arrived. `Ok(0)` is the end of the stream, and `WouldBlock` means that nothing has.
    #[inline]
    pub(crate) fn read_into(&self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        pacing::note_sender(self.tcp.as_raw_fd());
        if let Some(session) = &self.tls {
            let start = buffer.len();
            let mut session = session.borrow_mut();
            buffer.resize(start + session.available(&self.tcp)?, 0);
            return session.take(&mut buffer[start..]);
        }
        let (space, mut received) = (buffer.capacity() - buffer.len(), None);
        let outcome = self.tcp.try_io(Interest::READABLE, || {
            let (len, _) = rustix::net::recv(&self.tcp, spare_capacity(buffer), RecvFlags::empty())?;
            received = Some(len);
            // A short read has drained the socket. Saying so spares the system call that would find out.
            if 0 < len && len < space { Err(ErrorKind::WouldBlock.into()) } else { Ok(len) }
        });
        received.map_or(outcome, Ok)
    }

    /// After `WouldBlock`, the next write has to start with the same bytes.
    #[inline]
    pub(crate) fn try_write(&self, bytes: &[u8]) -> io::Result<usize> {
        match &self.tls {
            None => self.tcp.try_write(bytes),
            Some(session) => session.borrow_mut().write(&self.tcp, bytes),
        }
    }

    /// Writes as much as the socket takes now, and leaves the rest in `bytes`. The next write has to start with that.
    #[inline]
    pub fn write_from(&self, bytes: &mut &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.try_write(bytes) {
                Ok(len) => *bytes = &bytes[len..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// What the system has received, and nobody has read.
    pub(crate) fn waiting_bytes(&self) -> usize {
        rustix::io::ioctl_fionread(&self.tcp).map_or(0, |bytes| bytes as usize)
    }

    /// Whether it is still open, and nothing has come.
    pub(crate) fn is_quiet(&self) -> bool {
        let peeked = socket2::SockRef::from(&self.tcp).peek(&mut [std::mem::MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
            && self.tls.as_ref().is_none_or(|session| session.borrow().readable == 0)
    }

    /// Tells the peer that nothing more will come.
    pub fn end_output(&self) -> io::Result<()> {
        self.notify_close();
        Ok(rustix::net::shutdown(&self.tcp, rustix::net::Shutdown::Write)?)
    }

    fn notify_close(&self) {
        // What its writer takes for unsent must stay so.
        if let Some(mut session) =
            self.tls.as_ref().map(|session| session.borrow_mut()).filter(|session| session.sealed == 0)
        {
            session.connection.send_close_notify();
            let _ = session.flush(&self.tcp);
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.notify_close();
    }
}

impl AsyncRead for &Socket {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        loop {
            ready!(self.poll_read_ready(context))?;
            let outcome = match &self.tls {
                None => {
                    self.tcp.try_read(buffer.initialize_unfilled_to(buffer.remaining().min(4 * RECORD_BYTES)))
                }
                Some(session) => {
                    let mut session = session.borrow_mut();
                    session.available(&self.tcp).and_then(|len| {
                        session.take(buffer.initialize_unfilled_to(buffer.remaining().min(len)))
                    })
                }
            };
            match outcome {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome.map(|len| buffer.advance(len))),
            }
        }
    }
}

impl AsyncWrite for &Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.poll_write_ready(context))?;
            match self.try_write(bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(self.end_output())
    }
}
