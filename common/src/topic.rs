//! What a client can subscribe to, and the replies that confirm it.

use crate::resp::{Protocol, encode};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TopicKind {
    Channel,
    Pattern,
    ShardChannel,
}

impl TopicKind {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// The names of its command, of the opposite one, and of its messages.
    pub fn words(self) -> [&'static str; 3] {
        match self {
            Self::Channel => ["subscribe", "unsubscribe", "message"],
            Self::Pattern => ["psubscribe", "punsubscribe", "pmessage"],
            Self::ShardChannel => ["ssubscribe", "sunsubscribe", "smessage"],
        }
    }

    /// The reply for one topic. `counts` has the client's topics of each kind; shard channels are counted apart.
    pub fn confirm(
        self,
        out: &mut Vec<u8>,
        protocol: Protocol,
        word: &str,
        name: Option<&[u8]>,
        counts: [usize; 3],
    ) {
        let [channels, patterns, shard_channels] = counts;
        encode::push(out, protocol, 3);
        encode::bulk(out, word);
        match name {
            Some(name) => encode::bulk(out, name),
            None => encode::null(out, protocol),
        }
        encode::header(
            out,
            b':',
            if self == Self::ShardChannel { shard_channels } else { channels + patterns },
        );
    }
}
