//! A coordinator's way to one participant, which may be its own node.

use std::cell::RefCell;
use std::io;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use slotwise_common::address::Address;
use slotwise_common::control::ControlConnection;
use slotwise_common::resp::{encode, split_request};

use super::VERSION;
use super::participant::Participant;
use super::setback::Setback;
use crate::cluster::{Liveness, Machine, Member, NodeId};
use crate::node::Node;
use crate::spanning::{Party, TransactionId};
use crate::stats::WorkerStats;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// Each worker keeps this many links to a node for reuse, for this long.
const MAX_IDLE: usize = 64;
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

thread_local! {
    static IDLE: RefCell<HashMap<NodeId, Vec<(Instant, Link)>>> = RefCell::default();
}

pub(crate) fn close_idle_links() {
    IDLE.with_borrow_mut(|idle| {
        idle.values_mut().for_each(|links| links.retain(|(since, _)| since.elapsed() < MAX_IDLE_TIME));
        idle.retain(|_, links| !links.is_empty());
    });
}

/// A node to link to.
#[derive(Clone)]
pub(super) struct Destination {
    pub(super) party: Party,
    /// `None` for this node.
    address: Option<Address>,
}

impl Destination {
    pub(super) fn of(machine: &Machine, member: &Member) -> Result<Self, Setback> {
        let party = Party { node: member.id, shard: machine.roster().shard_of(member) };
        match member.peer_address().filter(|_| member.liveness != Liveness::Failed) {
            _ if member.id == machine.my_id() => Ok(Self { party, address: None }),
            None => Err(Setback::Passing(format!("node {} has failed", member.client_address()))),
            address => Ok(Self { party, address }),
        }
    }
}

enum Way {
    Local(Box<Participant>),
    Remote(Box<ControlConnection>, Address),
}

pub(super) struct Link {
    pub(super) party: Party,
    way: Way,
    last_id: TransactionId,
    unsent: Vec<u8>,
    /// Where each of the unsent messages ends.
    ends: Vec<usize>,
    is_broken: bool,
}

impl Link {
    pub(super) async fn open(
        node: &'static Node,
        stats: &'static WorkerStats,
        Destination { party, address }: Destination,
    ) -> Result<Self, Setback> {
        let is_fit = |link: &Self| match &link.way {
            Way::Local(_) => true,
            Way::Remote(connection, _) => connection.is_reusable(),
        };
        let idle = || IDLE.with_borrow_mut(|idle| Some(idle.get_mut(&party.node)?.pop()?.1));
        let mut link = match (std::iter::from_fn(idle).find(is_fit), address) {
            (Some(link), _) => link,
            (None, None) => {
                let participant = Box::new(Participant::new(node, stats));
                Self::new(party, participant.seat(), Way::Local(participant))
            }
            (None, Some(address)) => match Box::pin(dial(node, party.node, &address)).await {
                Ok((connection, seat)) => Self::new(party, seat, Way::Remote(Box::new(connection), address)),
                Err(error) => {
                    return Err(Setback::Passing(format!("node {address} cannot take part: {error}")));
                }
            },
        };
        link.party = party;
        if let Way::Remote(connection, _) = &mut link.way {
            connection.patience = node.settings.load().span_patience();
        }
        Ok(link)
    }

    fn new(party: Party, seat: u64, way: Way) -> Self {
        Self {
            party,
            way,
            last_id: TransactionId { seat, sequence: 0 },
            unsent: Vec::new(),
            ends: Vec::new(),
            is_broken: false,
        }
    }

    /// Keeps it for reuse. Its participant must have no share.
    pub(super) fn park(mut self) {
        self.forget_unsent();
        IDLE.with_borrow_mut(|idle| {
            let links = idle.entry(self.party.node).or_default();
            if links.len() < MAX_IDLE && !self.is_broken {
                links.push((Instant::now(), self));
            }
        });
    }

    /// For a transaction that this link's participant is to decide.
    pub(super) fn next_id(&mut self) -> TransactionId {
        self.last_id.sequence += 1;
        self.last_id
    }

    /// Queues a message, and gives its place among the replies of the next `exchange`.
    pub(super) fn post(&mut self, words: &[impl AsRef<[u8]>]) -> usize {
        encode::request(&mut self.unsent, words);
        self.ends.push(self.unsent.len());
        self.ends.len() - 1
    }

    pub(super) fn forget_unsent(&mut self) {
        (self.unsent, self.ends) = Default::default();
    }

    /// Sends what has been posted, and gives the replies or the first error.
    pub(super) async fn exchange(&mut self) -> Result<Vec<Vec<u8>>, Setback> {
        let (messages, ends) = (std::mem::take(&mut self.unsent), std::mem::take(&mut self.ends));
        if std::mem::replace(&mut self.is_broken, true) {
            return Err(Setback::passing("a link between nodes has broken"));
        }
        let (mut replies, mut start) = (Vec::with_capacity(ends.len()), 0);
        match &mut self.way {
            Way::Local(participant) => {
                for end in ends {
                    let mut reply = Vec::new();
                    participant
                        .answer(
                            &split_request(&messages[std::mem::replace(&mut start, end)..end]),
                            &mut reply,
                        )
                        .await;
                    replies.push(reply);
                }
            }
            Way::Remote(connection, address) => {
                let lost = |error| Setback::Lost(format!("the link to node {address} was lost: {error}"));
                connection.send(&messages).await.map_err(lost)?;
                for _ in ends {
                    replies.push(connection.receive_bytes().await.map_err(lost)?);
                }
            }
        }
        self.is_broken = false;
        replies.iter().find_map(|reply| Setback::read(reply)).map_or(Ok(replies), Err)
    }

    /// Like `exchange`, for the last reply alone.
    pub(super) async fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Vec<u8>, Setback> {
        self.post(words);
        Ok(self.exchange().await?.pop().unwrap_or_default())
    }
}

async fn dial(node: &Node, peer: NodeId, address: &Address) -> io::Result<(ControlConnection, u64)> {
    let access = node.security.to_target(&node.settings.load_full());
    let mut connection = ControlConnection::open(address, &access, CONNECT_TIMEOUT).await?;
    let seat = connection.call_text(&["SPAN", "JOIN", VERSION, &peer.to_string()]).await?;
    Ok((connection, seat.parse().map_err(io::Error::other)?))
}
