//! Pub/sub. The proxy subscribes once for all its clients, and fans messages out itself.

mod census;
mod feed;
mod hub;
mod subscribers;

pub(crate) use census::Census;
pub(crate) use hub::run_hub;
pub(crate) use slotwise_common::topic::TopicKind;
pub(crate) use subscribers::{Subscribers, Subscriptions};

/// Something that can be subscribed to.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Topic {
    pub(crate) kind: TopicKind,
    pub(crate) name: Vec<u8>,
}

/// A published message, as a node sent it in RESP3.
#[derive(Debug)]
pub(crate) struct Message {
    pub(crate) topic: Topic,
    pub(crate) frame: Vec<u8>,
}
