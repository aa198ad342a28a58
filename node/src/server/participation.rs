//! A coordinator's connection, on which this node takes part in one transaction after another.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use slotwise_common::resp::{Args, RequestLimits, RequestScanner, Scanned, encode};
use tokio::time::timeout;

use super::importer::Link;
use crate::commands::Participant;
use crate::node::Node;
use crate::request::Session;
use crate::stats::WorkerStats;

/// Longer than a coordinator keeps a link that it does not use.
const IDLE_TIME: Duration = Duration::from_secs(60);
const LIMITS: RequestLimits = RequestLimits::TRUSTED;

pub(super) async fn serve(
    node: &'static Node,
    stats: &'static WorkerStats,
    session: &Session,
    mut link: Link<'_>,
) -> io::Result<()> {
    let (mut participant, mut scanner) = (Participant::new(node, stats), RequestScanner::default());
    encode::simple(link.output.tail(), participant.seat().to_string());
    loop {
        loop {
            let mut words = Args::new();
            let len = match scanner.scan(link.input.pending(), LIMITS, &mut words) {
                Ok(Scanned::Request { len }) => len,
                Ok(Scanned::Incomplete) => break,
                _ => return Err(io::ErrorKind::InvalidData.into()),
            };
            participant.answer(&words, link.output.tail()).await;
            drop(words);
            link.input.consume(len);
        }
        session.report(Instant::now(), None);
        let patience =
            if participant.is_engaged() { node.settings.load().span_patience() } else { IDLE_TIME };
        if !timeout(patience, poll_fn(|context| poll_exchange(&mut link, session, context))).await?? {
            return Ok(());
        }
    }
}

/// Ready, with whether the link is still open, when something has been read. Replies are sent meanwhile.
fn poll_exchange(link: &mut Link, session: &Session, context: &mut Context) -> Poll<io::Result<bool>> {
    if session.client.mailbox.is_flagged() && session.client.mailbox.take().is_err() {
        return Poll::Ready(Ok(false));
    }
    while !link.output.is_empty() && link.socket.poll_write_ready(context)?.is_ready() {
        link.output.write_to(link.socket)?;
    }
    loop {
        ready!(link.socket.poll_read_ready(context))?;
        match link.input.read_from(link.socket) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            outcome => return Poll::Ready(outcome.map(|len| len > 0)),
        }
    }
}
