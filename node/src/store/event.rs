//! Things that happen to keys, in the terms of keyspace notifications.

use super::DbIndex;

bitflags::bitflags! {
    /// The classes that `notify-keyspace-events` chooses from.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct EventClass: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const KEY_MISS = 1 << 9;
        const NEW = 1 << 10;
        /// No event has it, as there are no modules, but settings written for Redis name it.
        const MODULE = 1 << 11;
    }
}

/// One notification, still to be published.
#[derive(Debug)]
pub(crate) struct Event {
    pub(crate) class: EventClass,
    pub(crate) name: std::borrow::Cow<'static, str>,
    pub(crate) db: DbIndex,
    pub(crate) key: Vec<u8>,
}
