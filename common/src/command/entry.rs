//! What the table knows about one command.

use super::keys::{KeyFinder, KeyFlags, KeyRuns, Keys};

bitflags::bitflags! {
    /// How a command behaves. COMMAND shows the names in lower case, in this order.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        /// May take more memory, so it is refused at the memory limit.
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_COMMANDLOG = 1 << 10;
        /// Acts as if ASKING came before it.
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        /// Set by the table when first, last and step do not describe the keys.
        const MOVABLEKEYS = 1 << 17;
        const ALLOW_BUSY = 1 << 18;
        /// Not a write, yet it may have effects, as PUBLISH and EVAL do. COMMAND does not show it.
        const MAY_REPLICATE = 1 << 19;
    }

    /// ACL categories, in the order COMMAND shows them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Acl: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

/// Declares a module in which flags go by their bare names.
macro_rules! name_flags {
    ($flags:ident: $($name:ident)+) => {
        pub(super) mod flag_names {
            use super::$flags;
            $( pub(in crate::command) const $name: $flags = $flags::$name; )+
        }
    };
}
pub(super) use name_flags;

name_flags!(Flags: WRITE READONLY DENYOOM ADMIN PUBSUB NOSCRIPT BLOCKING LOADING STALE SKIP_MONITOR SKIP_COMMANDLOG
    ASKING FAST NO_AUTH NO_MANDATORY_KEYS NO_ASYNC_LOADING NO_MULTI ALLOW_BUSY MAY_REPLICATE);

/// The section of the manual that a command belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Bitmap,
    Cluster,
    Connection,
    Generic,
    Geo,
    Hash,
    HyperLogLog,
    List,
    PubSub,
    Scripting,
    Server,
    Set,
    SortedSet,
    Stream,
    String,
    Transactions,
}

impl Group {
    pub fn name(self) -> &'static str {
        self.name_and_category().0
    }

    fn name_and_category(self) -> (&'static str, Acl) {
        match self {
            Self::Bitmap => ("bitmap", Acl::BITMAP),
            Self::Cluster => ("cluster", Acl::empty()),
            Self::Connection => ("connection", Acl::CONNECTION),
            Self::Generic => ("generic", Acl::KEYSPACE),
            Self::Geo => ("geo", Acl::GEO),
            Self::Hash => ("hash", Acl::HASH),
            Self::HyperLogLog => ("hyperloglog", Acl::HYPERLOGLOG),
            Self::List => ("list", Acl::LIST),
            Self::PubSub => ("pubsub", Acl::empty()),
            Self::Scripting => ("scripting", Acl::SCRIPTING),
            Self::Server => ("server", Acl::empty()),
            Self::Set => ("set", Acl::SET),
            Self::SortedSet => ("sorted-set", Acl::SORTEDSET),
            Self::Stream => ("stream", Acl::STREAM),
            Self::String => ("string", Acl::STRING),
            Self::Transactions => ("transactions", Acl::TRANSACTION),
        }
    }
}

/// A command's place in the table, by which other tables are indexed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CommandId(pub(super) u16);

impl CommandId {
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A command, or a subcommand named `parent|child`.
#[derive(Debug)]
pub struct Command {
    pub id: CommandId,
    pub name: &'static str,
    /// The number of arguments with the name; negative for "at least".
    pub arity: i32,
    pub flags: Flags,
    pub acl: Acl,
    pub group: Group,
    pub since: &'static str,
    pub summary: &'static str,
    /// Hints for cluster clients, separated by spaces.
    pub tips: &'static str,
    pub subcommands: Vec<CommandId>,
    pub(super) key_specs: Vec<(Keys, KeyFlags)>,
    pub(super) key_finder: KeyFinder,
    inherits_category: bool,
}

impl Command {
    pub(super) fn new(name: &'static str, arity: i32, flags: Flags) -> Self {
        Self {
            id: CommandId(0),
            name,
            arity,
            flags,
            acl: Acl::empty(),
            group: Group::Server,
            since: "",
            summary: "",
            tips: "",
            subcommands: Vec::new(),
            key_specs: Vec::new(),
            key_finder: KeyFinder::Specs,
            inherits_category: true,
        }
    }

    /// A command that only has subcommands.
    pub(super) fn container(name: &'static str) -> Self {
        Self::new(name, -2, Flags::empty()).only_acl(Acl::empty())
    }

    pub(super) fn keys(mut self, keys: Keys, flags: KeyFlags) -> Self {
        self.key_specs.push((keys, flags));
        self
    }

    /// For syntax that key specifications cannot describe exactly. They are then only shown.
    pub(super) fn find_keys_by(self, find: fn(&[&[u8]]) -> KeyRuns) -> Self {
        Self { key_finder: KeyFinder::Custom(find), ..self }
    }

    /// Adds to the categories that follow from the flags and the group.
    pub(super) fn acl(self, acl: Acl) -> Self {
        Self { acl, ..self }
    }

    /// Like `acl`, but without the group's category.
    pub(super) fn only_acl(self, acl: Acl) -> Self {
        Self { acl, inherits_category: false, ..self }
    }

    pub(super) fn tips(self, tips: &'static str) -> Self {
        Self { tips, ..self }
    }

    pub(super) fn doc(self, since: &'static str, summary: &'static str) -> Self {
        Self { since, summary, ..self }
    }

    /// Fills in what follows from the declaration.
    pub(super) fn enter(mut self, id: CommandId, group: Group) -> Self {
        (self.id, self.group) = (id, group);
        if self.inherits_category {
            self.acl |= group.name_and_category().1;
        }
        let reads_data = self.flags.contains(Flags::READONLY) && !self.acl.contains(Acl::SCRIPTING);
        for (applies, categories) in [
            (self.flags.contains(Flags::WRITE), Acl::WRITE),
            (reads_data, Acl::READ),
            (self.flags.contains(Flags::ADMIN), Acl::ADMIN | Acl::DANGEROUS),
            (self.flags.contains(Flags::PUBSUB), Acl::PUBSUB),
            (self.flags.contains(Flags::BLOCKING), Acl::BLOCKING),
            (self.flags.contains(Flags::FAST), Acl::FAST),
            (!self.flags.contains(Flags::FAST), Acl::SLOW),
        ] {
            if applies {
                self.acl |= categories;
            }
        }
        self.settle_keys();
        self
    }

    /// Whether a request of `count` arguments, the name included, fits the arity.
    #[inline]
    pub fn accepts(&self, count: usize) -> bool {
        fits_arity(self.arity.into(), count)
    }

    /// Whether it is EVAL, FCALL or one of their kin.
    pub fn runs_script(&self) -> bool {
        self.group == Group::Scripting && self.takes_keys()
    }

    /// How many arguments name the command: two for a subcommand.
    pub fn name_len(&self) -> usize {
        1 + usize::from(self.name.contains('|'))
    }

    pub fn wrong_arity(&self) -> String {
        format!("ERR wrong number of arguments for '{}' command", self.name)
    }
}

/// A negative arity is a least number.
#[inline]
pub fn fits_arity(arity: i64, count: usize) -> bool {
    let bound = arity.unsigned_abs() as usize;
    if arity < 0 { count >= bound } else { count == bound }
}
