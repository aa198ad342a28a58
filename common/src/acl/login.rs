//! Who a connection is.

use std::sync::Arc;

use super::denial::{Denial, Reason};
use super::user::User;
use super::users::{DEFAULT, Users};
use crate::command::{Command, Flags};

/// The default is nobody.
#[derive(Clone, Debug, Default)]
pub struct Login {
    user: Option<Arc<User>>,
    /// The version of the users that `user` is from.
    seen: u64,
    /// The same if that user may do anything, and otherwise 0.
    free_at: u64,
}

impl Login {
    /// Of a new connection.
    pub fn initial(users: &Users) -> Self {
        let mut login = Self::default();
        login.catch_up(users);
        login
    }

    fn become_user(&mut self, user: Option<Arc<User>>, seen: u64) {
        *self = Self {
            free_at: if user.as_ref().is_some_and(|user| user.is_unrestricted()) { seen } else { 0 },
            user,
            seen,
        };
    }

    fn catch_up(&mut self, users: &Users) {
        let version = users.version();
        if self.seen != version {
            let user = match &self.user {
                // One that has been removed may do nothing until its connection is closed.
                Some(user) => {
                    Some(users.get(user.name.as_bytes()).unwrap_or_else(|| Arc::new(User::named(&user.name))))
                }
                None => users.get(DEFAULT.as_bytes()).filter(|user| user.needs_no_login()),
            };
            self.become_user(user, version);
        }
    }

    /// Whether there is nothing to check.
    #[inline]
    pub fn is_free(&self, users: &Users) -> bool {
        self.free_at == users.version()
    }

    #[inline]
    pub fn is_anonymous(&self) -> bool {
        self.user.is_none()
    }

    pub fn name(&self) -> &str {
        self.user.as_ref().map_or(DEFAULT, |user| &user.name)
    }

    /// As it is now.
    pub fn user(&mut self, users: &Users) -> Result<&User, Denial> {
        self.catch_up(users);
        self.user.as_deref().ok_or_else(|| "NOAUTH Authentication required.".into())
    }

    pub fn check(&mut self, users: &Users, command: &Command, request: &[&[u8]]) -> Result<(), Denial> {
        if command.flags.contains(Flags::NO_AUTH) {
            Ok(())
        } else {
            self.user(users)?.check(command, request)
        }
    }

    /// Takes AUTH's arguments. After a failure the connection is who it was.
    pub fn authenticate(&mut self, users: &Users, args: &[&[u8]]) -> Result<(), Denial> {
        let (version, name, password) = match *args {
            [password] => (users.version(), DEFAULT.as_bytes(), password),
            [name, password] => (users.version(), name, password),
            _ => return Err("ERR syntax error".into()),
        };
        // An unknown name costs as much time as a known one.
        let user = users.get(name).unwrap_or_else(|| Arc::new(User::named("")));
        if args.len() == 1 && user.takes_any_password {
            return Err("ERR AUTH <password> called without any password configured for the default user. \
                Are you sure your configuration is correct?"
                .into());
        } else if !user.accepts(password) {
            return Err(Denial::new(Reason::Password, name, b"AUTH"));
        }
        self.become_user(Some(user), version);
        Ok(())
    }

    /// For HELLO, with the name and password that it has, if any.
    pub fn greet(&mut self, users: &Users, credentials: Option<[&[u8]; 2]>) -> Result<(), Denial> {
        credentials.map_or(Ok(()), |credentials| self.authenticate(users, &credentials))?;
        self.user(users).map(drop).map_err(|_| {
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> \
             option can be used to authenticate the client and select the RESP protocol version at the same time".into()
        })
    }
}
