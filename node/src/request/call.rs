//! One command being run.

use slotwise_common::command::{Command, Flags};
use slotwise_common::text::excerpt;

use super::error::{Error, Outcome};
use super::parse::Options;
use super::reply::Reply;
use super::session::{Session, Suspension};
use crate::node::Node;
use crate::settings::NodeSettings;
use crate::stats::WorkerStats;
use crate::store::Db;

/// On whose behalf a command runs. Only a client's own command can wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Context {
    Client,
    /// Inside a transaction.
    Nested,
    Script,
    /// For a blocked client, by whoever made its key ready.
    Waking,
    /// Like `Nested`, on copies of keys that a coordinator has gathered from any slots.
    Gathered,
}

/// A handler's whole world. When the handler starts, the arity has been checked, and the slot of
/// the request's keys is locked and served here.
pub(crate) struct Call<'a> {
    pub(crate) node: &'static Node,
    pub(crate) stats: &'static WorkerStats,
    pub(crate) settings: &'a NodeSettings,
    pub(crate) session: &'a mut Session,
    pub(crate) db: &'a mut Db,
    pub(crate) reply: Reply<'a>,
    pub(crate) command: &'static Command,
    /// The whole request, the command's name included.
    pub(crate) request: &'a [&'a [u8]],
    /// The arguments after the name of the command, or of the subcommand.
    pub(crate) args: &'a [&'a [u8]],
    pub(crate) context: Context,
}

impl<'a> Call<'a> {
    /// Exactly `N` arguments.
    #[inline]
    pub(crate) fn args<const N: usize>(&self) -> Result<[&'a [u8]; N], Error> {
        self.args.try_into().map_err(|_| self.wrong_arity())
    }

    /// The first `N` arguments, and the rest.
    #[inline]
    pub(crate) fn leading<const N: usize>(&self) -> Result<([&'a [u8]; N], Options<'a>), Error> {
        let (first, rest) = self.args.split_first_chunk().ok_or_else(|| self.wrong_arity())?;
        Ok((*first, Options(rest)))
    }

    /// The argument of a subcommand that takes one or none.
    pub(crate) fn optional_arg(&self) -> Result<Option<&'a [u8]>, Error> {
        if self.args.len() <= 1 { Ok(self.args.first().copied()) } else { Err(self.unknown_form()) }
    }

    /// The error for a subcommand whose arguments fit none of its forms.
    pub(crate) fn unknown_form(&self) -> Error {
        let (parent, name) = (excerpt(self.request[0]).to_uppercase(), excerpt(self.request[1]));
        format!("ERR unknown subcommand or wrong number of arguments for '{name}'. Try {parent} HELP.").into()
    }

    /// Puts what has been posted to the client ahead of this command's reply.
    pub(crate) fn deliver_letters(&mut self) -> Outcome {
        debug_assert_eq!(self.context, Context::Client);
        // A dismissal stays in the mailbox, where the connection finds it next.
        self.reply.encode(|out, _| _ = self.session.collect_letters(out))
    }

    #[cold]
    pub(crate) fn wrong_arity(&self) -> Error {
        self.command.wrong_arity().into()
    }

    /// Another command in the same session, under the same locks, replying into the same buffer.
    pub(crate) fn nested<'b>(&'b mut self, command: &'static Command, request: &'b [&'b [u8]]) -> Call<'b> {
        self.db.index = self.session.db;
        // A write is made whatever becomes of its reply, or a transaction would have a hole.
        let limit = if command.flags.contains(Flags::WRITE) { usize::MAX } else { self.reply.limit };
        Call {
            node: self.node,
            stats: self.stats,
            settings: self.settings,
            reply: Reply { out: self.reply.out, protocol: self.session.protocol, limit },
            session: self.session,
            db: self.db,
            command,
            request,
            args: request.get(command.name_len()..).unwrap_or_default(),
            context: Context::Nested,
        }
    }

    /// Ends the handler without a reply; the connection waits as told, with no lock held.
    pub(crate) fn suspend(&mut self, suspension: Suspension) -> Outcome {
        debug_assert_eq!(self.context, Context::Client);
        self.session.suspension = Some(suspension);
        Err(Error::Suspended)
    }

    /// Keeps this and later replies from the client until `condition` is met, such as a file being synced.
    pub(crate) fn hold_reply_until(&mut self, condition: impl Future<Output = ()> + 'static) {
        self.session.reply_holds.push(Box::pin(condition));
    }
}
