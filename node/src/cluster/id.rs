//! The names and counters by which nodes agree.

use std::fmt;

pub(super) const ID_LEN: usize = 40;

macro_rules! id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub(crate) struct $name([u8; ID_LEN]);

        impl $name {
            /// Ids are made of hex digits, but peers accept any lowercase letter in one.
            pub(crate) fn parse(text: &[u8]) -> Option<Self> {
                let is_valid = text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'z'));
                text.try_into().ok().filter(|_| is_valid).map(Self)
            }

            pub(crate) fn random(random: &mut fastrand::Rng) -> Self {
                Self(std::array::from_fn(|_| b"0123456789abcdef"[random.usize(..16)]))
            }
        }

        impl std::str::FromStr for $name {
            type Err = ();

            fn from_str(text: &str) -> Result<Self, ()> {
                Self::parse(text.as_bytes()).ok_or(())
            }
        }

        impl AsRef<[u8]> for $name {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str(&String::from_utf8_lossy(&self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, formatter)
            }
        }
    };
}

id! {
    /// A node's name, which outlasts restarts and changes of address.
    NodeId
}

id! {
    /// The name that a primary shares with its replicas.
    ShardId
}

id! {
    /// The name of an atomic migration.
    JobName
}

/// The cluster's logical clock. Of two claims to a slot, the one with the greater epoch wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Epoch(pub(crate) u64);

impl Epoch {
    pub(super) const ZERO: Self = Self(0);

    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A span in milliseconds, or an instant as the span since 1970. The clock never goes back.
pub(crate) type Millis = u64;
