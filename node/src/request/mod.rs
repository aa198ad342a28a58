//! What a command's handler works with: its arguments, its session, the data and the reply.

pub(crate) mod blocking;
mod call;
mod error;
pub(crate) mod parse;
pub(crate) mod picks;
mod reply;
pub(crate) mod routing;
pub(crate) mod scan;
mod session;
mod subscriptions;

pub(crate) use call::{Call, Context};
pub(crate) use error::{Error, Outcome};
pub(crate) use reply::Reply;
pub(crate) use session::{Pending, Replies, Session, Suspension, Transaction, Watches};
