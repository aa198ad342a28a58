//! Why a subcommand ends early, and the exit status that says so.

use slotwise_common::process::Fatal;

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) enum Failure {
    Failed(String),
    /// The request makes no sense for this cluster.
    Misuse(String),
    Problems(usize),
    Unconfirmed,
    Unreachable(String),
    /// The plan has been shown, and that is all that was asked for.
    DryRun,
}

impl Failure {
    pub(super) fn exit_code(&self) -> u8 {
        match self {
            Self::DryRun => 0,
            Self::Failed(_) => 1,
            Self::Misuse(_) => 2,
            Self::Problems(_) => 3,
            Self::Unconfirmed => 4,
            Self::Unreachable(_) => 5,
        }
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Failed(reason) | Self::Misuse(reason) | Self::Unreachable(reason) => reason.fmt(formatter),
            Self::Problems(count) => write!(formatter, "problems found: {count}"),
            Self::Unconfirmed => "nothing was changed; --yes confirms the plan".fmt(formatter),
            Self::DryRun => "nothing was changed".fmt(formatter),
        }
    }
}

impl From<Fatal> for Failure {
    fn from(Fatal(reason): Fatal) -> Self {
        Self::Failed(reason)
    }
}
