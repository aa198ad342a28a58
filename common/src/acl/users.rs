//! A process's users, and the file that they are kept in.

use std::collections::BTreeMap;
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::denial::{Denial, Log, Place};
use super::user::User;
use crate::process::Fatal;
use crate::settings::{Secret, read_text};

pub(super) const DEFAULT: &str = "default";
const MAX_USERS: usize = 10_000;

pub(super) type Table = BTreeMap<String, Arc<User>>;

pub struct Users {
    /// Counts the changes, from 1. It is all that a request of an unrestricted user looks at.
    version: AtomicU64,
    rest: Box<Rest>,
}

/// Kept out of the cache line of the version.
#[repr(align(128))]
struct Rest {
    table: RwLock<Table>,
    file: Option<PathBuf>,
    /// The default user's, unless the file has a line for it.
    password: Mutex<Secret>,
    log: Mutex<Log>,
}

/// Whose connections have to be closed after a change.
#[derive(Clone, Debug, Default)]
pub struct Revocation {
    removed: Vec<String>,
    deafened: Vec<String>,
}

impl Revocation {
    pub fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.deafened.is_empty()
    }

    pub fn hits(&self, user: &str, is_subscriber: bool) -> bool {
        self.removed.iter().chain(self.deafened.iter().filter(|_| is_subscriber)).any(|name| name == user)
    }
}

fn with_password(user: User, password: &Secret) -> Arc<User> {
    let rule =
        if password.reveal().is_empty() { "nopass".to_owned() } else { format!(">{}", password.reveal()) };
    Arc::new(user.clone().with_rules(&[b"resetpass", rule.as_bytes()]).unwrap_or(user))
}

pub(super) fn check_name(name: &[u8]) -> Result<&str, String> {
    let is_plain = |name: &&str| {
        !name.is_empty() && !name.contains(|letter: char| letter.is_whitespace() || letter.is_control())
    };
    str::from_utf8(name)
        .ok()
        .filter(is_plain)
        .ok_or("Usernames can't contain spaces or null characters".to_owned())
}

impl Users {
    pub fn new(password: &Secret, file: Option<PathBuf>) -> Result<Self, Fatal> {
        let rest = Rest {
            table: RwLock::default(),
            file,
            password: Mutex::new(password.clone()),
            log: Mutex::default(),
        };
        let users = Self { version: AtomicU64::new(1), rest: Box::new(rest) };
        *users.rest.table.write() =
            users.read_file().map_err(|reason| Fatal(format!("{reason} (aclfile)")))?;
        Ok(users)
    }

    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.version.load(Relaxed)
    }

    pub fn get(&self, name: &[u8]) -> Option<Arc<User>> {
        self.rest.table.read().get(str::from_utf8(name).ok()?).cloned()
    }

    pub(super) fn all(&self) -> Vec<Arc<User>> {
        self.rest.table.read().values().cloned().collect()
    }

    /// Whether protected mode keeps a client from this address out.
    pub fn is_exposed_to(&self, peer: IpAddr) -> bool {
        !peer.to_canonical().is_loopback()
            && self.get(DEFAULT.as_bytes()).is_some_and(|user| user.needs_no_login())
    }

    /// Logs the denial, and gives the error reply. `client` is its line in CLIENT LIST.
    pub fn refuse(&self, denial: Denial, place: Place, client: String) -> String {
        let reply = denial.reply(place);
        self.log().record(denial, place, client);
        reply
    }

    pub fn denials(&self) -> u64 {
        self.log().total
    }

    pub(super) fn log(&self) -> parking_lot::MutexGuard<'_, Log> {
        self.rest.log.lock()
    }

    pub fn set_default_password(&self, password: &Secret) {
        self.rest.password.lock().clone_from(password);
        let _ = self.change(|table| {
            table
                .entry(DEFAULT.to_owned())
                .and_modify(|user| *user = with_password(User::clone(user), password));
            Ok(())
        });
    }

    /// All of the change is made, or none.
    pub(super) fn change(
        &self,
        change: impl FnOnce(&mut Table) -> Result<(), String>,
    ) -> Result<Revocation, String> {
        let mut table = self.rest.table.write();
        let (mut changed, mut revocation) = (table.clone(), Revocation::default());
        change(&mut changed)?;
        if changed.len() > MAX_USERS {
            return Err(format!("There cannot be more than {MAX_USERS} users"));
        }
        for (name, old) in std::mem::replace(&mut *table, changed) {
            match table.get(&name) {
                None => revocation.removed.push(name),
                Some(new) if !Arc::ptr_eq(new, &old) && !new.has_channels_of(&old) => {
                    revocation.deafened.push(name)
                }
                Some(_) => {}
            }
        }
        self.version.fetch_add(1, Relaxed);
        Ok(revocation)
    }

    pub(super) fn file(&self) -> Result<&PathBuf, String> {
        self.rest.file.as_ref().ok_or(
            "This instance is not configured to use an ACL file. Start it with aclfile set.".to_owned(),
        )
    }

    pub(super) fn read_file(&self) -> Result<Table, String> {
        let mut table = Table::new();
        if let Ok(path) = self.file() {
            let text = read_text(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
            for (line, number) in text.lines().zip(1..) {
                add_line(&mut table, line)
                    .map_err(|reason| format!("{}, line {number}: {reason}", path.display()))?;
            }
        }
        let open = User::named(DEFAULT).with_rules(&[b"on", b"~*", b"&*", b"+@all"])?;
        table.entry(DEFAULT.to_owned()).or_insert_with(|| with_password(open, &self.rest.password.lock()));
        Ok(table)
    }

    pub(super) fn write_file(&self) -> Result<(), String> {
        // Held for writing, so that two saves do not share the draft.
        let (path, table) = (self.file()?, self.rest.table.write());
        let (text, draft): (String, _) =
            (table.values().map(|user| user.rules() + "\n").collect(), path.with_added_extension("tmp"));
        let write = || {
            let mut file =
                std::fs::File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(text.as_bytes()).and_then(|()| file.sync_all())?;
            std::fs::rename(&draft, path)?;
            std::fs::File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
        };
        write().map_err(|error| format!("cannot write {}: {error}", path.display()))
    }
}

fn add_line(table: &mut Table, line: &str) -> Result<(), String> {
    match line.split_whitespace().map(str::as_bytes).collect::<Vec<_>>()[..] {
        [] | [[b'#', ..], ..] => Ok(()),
        [b"user", name, ref rules @ ..] => {
            let user = User::named(check_name(name)?).with_rules(rules)?;
            table
                .insert(user.name.clone(), Arc::new(user))
                .map_or(Ok(()), |user| Err(format!("the user {} comes twice", user.name)))
        }
        _ => Err("it should start with the word user and a name".to_owned()),
    }
}
