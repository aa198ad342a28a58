//! What a replica shows of its link to its primary.

use std::time::Instant;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LinkState {
    #[default]
    Down,
    Connecting,
    Syncing,
    Up,
}

impl LinkState {
    /// In ROLE's words.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Down => "connect",
            Self::Connecting => "connecting",
            Self::Syncing => "sync",
            Self::Up => "connected",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct LinkStatus {
    /// The journal's era that all this is about.
    pub(crate) era: u64,
    pub(crate) state: LinkState,
    /// When the stream last brought anything.
    pub(crate) heard: Option<Instant>,
    /// What the primary has sent that cannot be applied.
    pub(crate) fault: Option<String>,
}
