//! The checks of a user's permissions. Nodes only know the proxy's own user.

use slotwise_common::acl::{Denial, Place};
use slotwise_common::command::{Command, Unrunnable, table};

use super::Client;
use super::admission::{Admission, Request};
use super::context::Context;
use crate::routing::{Operation, requests};

impl Client {
    /// Gives the error reply.
    pub(super) fn deny(&self, context: &Context, denial: Denial) -> String {
        let place = if self.session.transaction.is_some() { Place::Transaction } else { Place::TopLevel };
        context.shared.users.refuse(denial, place, self.describe(context).unwrap_or_default())
    }

    /// `None` if the request is to be treated like anyone's.
    #[cold]
    pub(super) fn intercept(
        &mut self,
        context: &mut Context,
        command: Result<&Command, Unrunnable>,
        request: Request,
    ) -> Option<Admission> {
        let (users, session) = (&context.shared.users, &mut self.session);
        let is_exec = command.is_ok_and(|command| command.name == "exec") && session.transaction.is_some();
        let mut check = |args: &[&[u8]]| match table().resolve(args) {
            Ok(command) => session.login.check(users, command, args),
            Err(Unrunnable::Arity(_)) => Ok(()),
            Err(_) => session.login.user(users)?.check_unknown(args[0]),
        };
        // The rules may have changed since the commands were queued.
        let queued =
            session.transaction.iter().filter(|_| is_exec).flat_map(|queued| requests(&queued.frames));
        let verdict = check(request.args).and_then(|()| { queued }.try_for_each(|args| check(&args)));
        if let Err(denial) = verdict.or_else(|denial| {
            if slotwise_common::text::betrays_http(request.args[0]) { Ok(()) } else { Err(denial) }
        }) {
            let mut error = self.deny(context, denial);
            if is_exec {
                self.session.transaction = None;
                self.session.unwatch(context);
                error = format!("EXECABORT Transaction discarded because of: {error}");
            }
            return Some(self.refuse(context, error));
        }
        let is_script = command.is_ok_and(Command::runs_script)
            && self.session.transaction.is_none()
            && !self.is_in_subscribed_mode();
        (is_script && self.restriction(context).is_some())
            .then(|| self.operate(context, Operation::RestrictedScript, request.frame))
    }

    /// The request that has a node hold scripts to this client's permissions, if they could go beyond them.
    pub(crate) fn restriction(&mut self, context: &Context) -> Option<Vec<String>> {
        let user =
            self.session.login.user(&context.shared.users).ok().filter(|user| !user.allows_any_script())?;
        Some(
            ["ACL", "RESTRICT", user.name()]
                .map(str::to_owned)
                .into_iter()
                .chain(user.permissions())
                .collect(),
        )
    }
}
