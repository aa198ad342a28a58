//! Users and their permissions, by Redis's ACL rules. The node and the proxy each have their own users.

mod commands;
mod denial;
mod login;
mod selector;
mod user;
mod users;

pub use denial::{Denial, Place};
pub use login::Login;
pub use user::User;
pub use users::{Revocation, Users};

/// A client that has not logged in is closed when it leaves more than this unread.
pub const ANONYMOUS_OUTPUT_BYTES: usize = 64 * 1024;

pub const PROTECTED: &str = "DENIED Running in protected mode: the default user has no password, so only connections from \
    the loopback interface are accepted. Set requirepass, or set protected-mode to no if the network is trusted.";
