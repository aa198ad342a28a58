//! One connection of the bus.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use slotwise_common::address::Address;
use slotwise_common::socket::Socket;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::sync::mpsc::UnboundedReceiver;

use super::Bus;
use super::wire::{self, PREFIX_LEN, Prefix};
use crate::cluster::machine::Revision;
use crate::cluster::member::LinkId;
use crate::cluster::message::Body;

/// A frame that may leave once the state that it speaks of is on disk.
pub(super) struct Parcel {
    pub(super) frame: Arc<Vec<u8>>,
    pub(super) after: Revision,
}

/// Connects from `source`, since a peer takes the address that it sees for the one to call back.
pub(super) async fn dial(source: IpAddr, address: &Address) -> io::Result<TcpStream> {
    let mut targets: Vec<_> = lookup_host((address.host.as_str(), address.port)).await?.collect();
    targets.sort_by_key(|target| target.is_ipv4() != source.is_ipv4());
    let target = *targets.first().ok_or(io::ErrorKind::HostUnreachable)?;
    let socket = if target.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // Without it, the port that this end happens to get could not be listened on for a minute after.
    socket.set_reuseaddr(true)?;
    if !source.is_unspecified() && source.is_ipv4() == target.is_ipv4() {
        socket.bind(SocketAddr::new(source, 0))?;
    }
    let socket = socket.connect(target).await?;
    // With nobody listening, a port in the ephemeral range can end up connected to itself.
    if socket.local_addr()? == target { Err(io::ErrorKind::ConnectionRefused.into()) } else { Ok(socket) }
}

impl Bus {
    /// Runs until the connection breaks.
    pub(super) async fn converse(
        &'static self,
        link: LinkId,
        socket: Socket,
        outbox: UnboundedReceiver<Parcel>,
    ) -> io::Result<()> {
        socket.tcp().set_nodelay(true)?;
        tokio::select! {
            result = self.read_frames(link, BufReader::new(&socket)) => result,
            result = self.write_frames(link, &socket, outbox) => result,
        }
    }

    async fn read_frames(&'static self, link: LinkId, mut input: impl AsyncRead + Unpin) -> io::Result<()> {
        let invalid = |fault| io::Error::new(io::ErrorKind::InvalidData, fault);
        loop {
            let mut frame = vec![0; PREFIX_LEN];
            input.read_exact(&mut frame).await?;
            let prefix = Prefix::read(&frame).map_err(invalid)?;
            let is_wanted = prefix.is_understood()
                && (!prefix.is_bulky() || self.drive(|machine| machine.is_member_link(link)));
            // Memory is taken as the bytes arrive, not by the length that was declared.
            let mut rest = (&mut input).take((prefix.len - PREFIX_LEN) as u64);
            if is_wanted {
                rest.read_to_end(&mut frame).await?;
            } else {
                tokio::io::copy(&mut rest, &mut tokio::io::sink()).await?;
            }
            if rest.limit() > 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.cluster.switchboard.lock().traffic.received.count(prefix);
            if is_wanted {
                let message = wire::decode(&frame).map_err(invalid)?;
                let is_from_member = self.drive(|machine| {
                    machine.receive(link, &message);
                    machine.is_member_link(link)
                });
                if is_from_member && let Body::Publish(publication) = &message.body {
                    self.cluster.relay.deliver(publication);
                }
            } else {
                self.drive(|machine| machine.link_heard(link));
            }
        }
    }

    async fn write_frames(
        &self,
        link: LinkId,
        mut output: impl AsyncWrite + Unpin,
        mut outbox: UnboundedReceiver<Parcel>,
    ) -> io::Result<()> {
        while let Some(Parcel { frame, after }) = outbox.recv().await {
            self.cluster.saved(after).await;
            output.write_all(&frame).await?;
            self.cluster.switchboard.lock().note_written(link, frame.len());
        }
        Ok(())
    }
}
