//! The commands that the proxy answers by itself.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::acl::{Denial, Login};
use slotwise_common::client_identity::{Hello, write_hello};
use slotwise_common::command::{Command, answer_command};
use slotwise_common::number::parse_i64;
use slotwise_common::resp::encode;

use super::admission::{Admission, Request};
use super::context::Context;
use super::{Client, Peer};
use crate::backend::Dialect;
use crate::pubsub::TopicKind;
use crate::routing::{Local, Operation};

impl Client {
    pub(super) fn answer_locally(
        &mut self,
        context: &mut Context,
        command: &Command,
        local: Local,
        request: Request,
    ) -> Admission {
        let args = &request.args[command.name_len()..];
        match local {
            // Messages do not wait in line with replies, so the line has to be empty when they stop or change form.
            Local::Unsubscribe(_) | Local::Reset | Local::Hello
                if self.session.is_subscriber() && !self.is_idle(context) =>
            {
                return Admission::Postponed;
            }
            Local::Select => {
                let known = parse_i64(args[0]).and_then(|db| u16::try_from(db).ok());
                match known.filter(|db| u32::from(*db) <= context.shared.highest_db.load(Relaxed)) {
                    Some(db) => self.session.dialect.db = db,
                    None => return self.operate(context, Operation::Select, request.frame),
                }
            }
            _ => {}
        }
        let mut reply = context.lease_buffer();
        if let Err(error) = self.run_locally(context, command, local, request.args, &mut reply) {
            encode::error(&mut reply, error);
        }
        self.reply(context, |out| out.extend_from_slice(&reply));
        context.release_buffer(reply);
        if local == Local::Quit { Admission::Last } else { Admission::Taken }
    }

    pub(crate) fn run_locally(
        &mut self,
        context: &mut Context,
        command: &Command,
        local: Local,
        request: &[&[u8]],
        out: &mut Vec<u8>,
    ) -> Result<(), String> {
        let (args, protocol) = (&request[command.name_len()..], self.session.dialect.protocol);
        let is_subscribed = self.is_in_subscribed_mode();
        let session = &mut self.session;
        let ok = |out: &mut Vec<u8>| out.extend_from_slice(encode::OK);
        match (local, args) {
            (Local::Quit | Local::Select, _) => ok(out),
            (Local::Auth, _) => {
                let outcome = session.login.authenticate(&context.shared.users, args);
                self.conclude_login(context, outcome).map(|()| ok(out))?
            }
            (Local::ClientSetName, _) => session.identity.set_name(args[0]).map(|()| ok(out))?,
            (Local::ClientSetInfo, _) => session.identity.set_info(args[0], args[1]).map(|()| ok(out))?,
            (Local::ClientGetName, _) if session.identity.name.is_empty() => encode::null(out, protocol),
            (Local::ClientGetName, _) => encode::bulk(out, &session.identity.name),
            (Local::ClientId, _) => encode::integer(out, session.id.cast_signed()),
            (Local::ClientInfo, _) => {
                encode::verbatim(out, protocol, self.describe(context).unwrap_or_default())
            }
            (Local::Ping, [] | [_]) if is_subscribed => {
                encode::request(out, &[b"pong", args.first().copied().unwrap_or_default()])
            }
            (Local::Ping, []) => encode::simple(out, "PONG"),
            (Local::Ping | Local::Echo, [message]) => encode::bulk(out, message),
            (Local::Ping | Local::Echo, _) => return Err(command.wrong_arity()),
            (Local::Hello, _) => {
                let hello = Hello::parse(args)?;
                let outcome = session.login.greet(&context.shared.users, hello.credentials);
                self.conclude_login(context, outcome)?;
                let session = &mut self.session;
                hello.name.into_iter().for_each(|name| session.identity.name = name);
                session.dialect.protocol = hello.protocol.unwrap_or(protocol);
                write_hello(out, session.dialect.protocol, session.id, "standalone", "master");
            }
            (Local::Help, _) => answer_command(command, request, protocol, out)?,
            (Local::PubSub, _) => context.shared.census.answer(command, args, out)?,
            (Local::Reset, _) => {
                session.release(context, self.key);
                session.identity.reset();
                session.login = Login::initial(&context.shared.users);
                session.dialect = Dialect::default();
                encode::simple(out, "RESET");
            }
            (Local::Role, _) => out.extend_from_slice(b"*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n"),
            (Local::Unsubscribe(kind), _) => context.subscribers.unsubscribe(
                self.key,
                &mut session.subscriptions,
                kind,
                args,
                protocol,
                out,
            ),
        }
        Ok(())
    }

    fn conclude_login(&mut self, context: &Context, outcome: Result<(), Denial>) -> Result<(), String> {
        outcome.map_err(|denial| self.deny(context, denial))?;
        self.session.login.name().clone_into(&mut self.session.identity.user);
        Ok(())
    }

    /// Its line in CLIENT LIST, if it is a client's connection.
    pub(crate) fn describe(&self, context: &Context) -> Option<String> {
        let (Peer::Socket { addresses: [address, local], .. }, session) = (&self.peer, &self.session) else {
            return None;
        };
        let flags = [
            (session.is_subscriber(), 'P'),
            (session.transaction.is_some(), 'x'),
            (self.blocked.is_some(), 'b'),
        ];
        let flags: String = flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect();
        let [sub, psub, ssub] =
            TopicKind::ALL.map(|kind| session.subscriptions.as_ref().map_or(0, |topics| topics.len(kind)));
        Some(format!(
            "id={} addr={address} laddr={local} name={} age={} idle={} flags={} db={} sub={sub} psub={psub} ssub={ssub} \
             multi={} watch={} qbuf={} omem={} cmd={} user={} resp={} lib-name={} lib-ver={}\n",
            session.id,
            session.identity.name,
            (context.now - session.opened).as_secs(),
            (context.now - session.last_active).as_secs(),
            if flags.is_empty() { "N" } else { &flags },
            session.dialect.db,
            session.transaction.as_ref().map_or(-1, |transaction| i64::from(transaction.len)),
            session.watch.as_ref().map_or(0, |watch| watch.keys.len()),
            self.input.len(),
            self.unread_bytes(),
            session.last_command,
            session.identity.user(),
            session.dialect.protocol.number(),
            session.identity.library_name,
            session.identity.library_version,
        ))
    }
}
