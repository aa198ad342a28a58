//! Lua scripts and functions. Their sources are shared; each worker compiles them into its own
//! interpreter when it first needs them.

mod cache;
mod fiber;
mod libraries;
mod lua;
mod program;
mod running;

use std::sync::atomic::AtomicUsize;

use parking_lot::Mutex;
use slotwise_common::command::{Command, Flags};
use slotwise_common::resp::Protocol;

pub(crate) use self::cache::{Digest, Retention, ScriptCache};
pub(crate) use self::fiber::{block_on, spawn, wait_a_moment};
pub(crate) use self::libraries::{Libraries, OnConflict};
pub(crate) use self::lua::{Delivery, Interpreter, MAX_WAITING_SCRIPTS};
pub(crate) use self::program::{Callee, Kind, Library, Script, ScriptFlags};
pub(crate) use self::running::{Spotlight, Watchdog};
use crate::request::Outcome;
use crate::store::Audience;

/// What all workers share. Its locks are never held while Lua runs.
#[derive(Default)]
pub(crate) struct Scripts {
    pub(crate) cache: Mutex<ScriptCache>,
    pub(crate) libraries: Mutex<Libraries>,
    pub(crate) spotlight: Spotlight,
    /// The memory of all workers' interpreters, as each last reported it.
    pub(crate) interpreter_bytes: AtomicUsize,
}

impl Scripts {
    /// A command's flags. If it runs a script, what that declares replaces the command's guess.
    pub(crate) fn flags_of(&self, command: &Command, request: &[&[u8]]) -> Flags {
        let declared = match command.name {
            _ if !command.runs_script() => None,
            "eval" | "eval_ro" => Script::declared_flags(request[1]).ok().flatten(),
            "fcall" | "fcall_ro" => {
                self.libraries.lock().function(request[1]).and_then(|callee| callee.flags)
            }
            _ => Digest::parse(request[1]).and_then(|digest| self.cache.lock().peek(&digest)?.flags),
        };
        let Some(declared) = declared else { return command.flags };
        let mut flags = command.flags - Flags::MAY_REPLICATE;
        flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
        flags.set(Flags::DENYOOM, !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
        flags
    }

    /// Runs the libraries' code, and adds all of them or none.
    pub(crate) fn install(
        &'static self,
        codes: &[impl AsRef<[u8]>],
        policy: OnConflict,
        memory_limit: usize,
    ) -> Outcome {
        let new = Interpreter::with(self, memory_limit, |interpreter| {
            codes.iter().map(|code| interpreter.load_library(code.as_ref())).collect()
        })?;
        self.libraries.lock().add(new, policy, memory_limit)
    }
}

/// What running Lua code may ask of the node.
pub(crate) trait Host {
    /// Called every so often. An error ends the script, and is given again at each later call.
    fn tick(&mut self) -> Result<(), &'static str>;

    /// Runs a command, and gives its encoded reply or its error.
    fn execute(&mut self, request: &[&[u8]], protocol: Protocol) -> Result<&[u8], String>;

    /// Whether the script's user has the permissions for a request.
    fn may_run(&mut self, _command: &Command, _request: &[&[u8]]) -> bool {
        false
    }

    /// Says who is to learn of the later commands' effects.
    fn set_audience(&mut self, _audience: Audience) {}
}
