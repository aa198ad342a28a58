//! A worker's Lua interpreter.

mod api;
mod args;
mod bit;
mod errors;
mod json;
mod msgpack;
mod random;
mod records;
mod registration;
mod replies;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, LuaString, RegistryKey, StdLib, Table, Value, VmState};
use slotwise_common::resp::Protocol;

pub(crate) use self::errors::Failure;
use self::registration::Registrations;
pub(crate) use self::replies::Delivery;
use self::replies::Fields;
use super::program::{Callee, Kind, Library, Script, Source};
use super::{Host, Scripts, fiber};
use crate::request::Error;

const INSTRUCTIONS_PER_TICK: u32 = 2000;
const LIBRARY_LOAD_TIME: Duration = Duration::from_millis(500);
/// How deep tables may nest where native code walks them.
const MAX_DEPTH: usize = 1000;
/// The most values that Lua lets a native function return.
const MAX_RESULTS: usize = 8000;
/// No byte of a request, a reply or JSON becomes more than this in Lua.
const MAX_EXPANSION: usize = 128;
/// Lua only collects as it allocates, so what a large script leaves behind is collected for it.
const LEFTOVER_BYTES: usize = 8 << 20;
/// What was compiled from sources that are gone is dropped after this many new ones, at the latest.
const COMPILATIONS_PER_SWEEP: usize = 256;

/// So many of a worker's scripts can wait for other nodes at once, each with an interpreter of its own.
pub(crate) const MAX_WAITING_SCRIPTS: usize = 16;

thread_local! {
    /// Those that are not in use, and have something compiled to keep.
    #[expect(clippy::vec_box, reason = "one is taken out and put back for every script")]
    static INTERPRETERS: RefCell<Vec<Box<Interpreter>>> = const { RefCell::new(Vec::new()) };
}

/// What the native functions share. A script's changes to it end with the script.
#[derive(Default)]
struct State {
    /// The version in which commands reply to the script.
    protocol: Cell<Protocol>,
    /// Bounds the native buffers too.
    memory_limit: Cell<usize>,
    json: Rc<Cell<json::Settings>>,
    /// There while a library's code runs.
    registrations: RefCell<Option<Registrations>>,
}

struct Compiled {
    source: Weak<Source>,
    /// A script's body, or a library's functions.
    entries: Vec<RegistryKey>,
}

pub(crate) struct Interpreter {
    scripts: &'static Scripts,
    state: Rc<State>,
    fields: Rc<Fields>,
    environment: Table,
    run_script: Function,
    run_function: Function,
    run_library: Function,
    compiled: HashMap<u64, Compiled>,
    compiled_since_sweep: usize,
    bytes_after_collection: usize,
    reported_bytes: usize,
    /// It ran out of memory, perhaps to what libraries have stored up, so it is replaced.
    is_spent: bool,
    lua: Lua,
}

impl Interpreter {
    /// Does `work` with this worker's interpreter.
    pub(crate) fn with<R>(
        scripts: &'static Scripts,
        memory_limit: usize,
        work: impl FnOnce(&mut Self) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let cannot_start = |error| format!("ERR cannot start Lua: {error}");
        let mut interpreter = INTERPRETERS
            .with_borrow_mut(Vec::pop)
            .map_or_else(|| Self::new(scripts), Ok)
            .map_err(cannot_start)?;
        if interpreter.state.memory_limit.replace(memory_limit) != memory_limit {
            interpreter.lua.set_memory_limit(memory_limit).map_err(cannot_start)?;
        }
        let result = work(&mut interpreter);
        if interpreter.compiled_since_sweep >= COMPILATIONS_PER_SWEEP {
            interpreter.sweep();
        }
        if interpreter.lua.used_memory()
            > interpreter.bytes_after_collection * 2 + LEFTOVER_BYTES.min(memory_limit / 4)
        {
            interpreter.collect();
        }
        INTERPRETERS.with_borrow_mut(|idle| {
            idle.extend(Some(interpreter).filter(|interpreter| !interpreter.is_spent))
        });
        result
    }

    /// Frees what this worker no longer needs, and reports its memory.
    pub(crate) fn tidy() {
        let mut idle = INTERPRETERS.take();
        idle.retain_mut(|interpreter| {
            interpreter.sweep();
            interpreter.report(interpreter.lua.used_memory());
            !interpreter.compiled.is_empty()
        });
        INTERPRETERS.with_borrow_mut(|others| others.extend(idle));
    }

    fn new(scripts: &'static Scripts) -> mlua::Result<Box<Self>> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::new())?;
        let (state, fields) = (Rc::new(State::default()), Rc::new(Fields::new(&lua)?));
        let native = errors::functions(&lua, &fields)?;
        random::add_to(&lua, &native)?;
        let libraries = lua.create_table_from([
            ("bit", bit::library(&lua)?),
            ("cjson", json::library(&lua, &state, Rc::clone(&state.json))?),
            ("cmsgpack", msgpack::library(&lua, &state)?),
            ("os", api::clock_library(&lua)?),
            ("struct", records::library(&lua, &state)?),
        ])?;
        let apis = (api::for_running(&lua, &state, &fields)?, api::for_loading(&lua, &state)?);
        let (environment, run_script, run_function, run_library) = lua
            .load(include_str!("sandbox.lua"))
            .set_name(format!("={}", errors::SANDBOX_CHUNK))
            .call((native, libraries, apis.0, apis.1))?;
        lua.set_global_hook(HookTriggers::new().every_nth_instruction(INSTRUCTIONS_PER_TICK), |_, _| {
            errors::tick().map(|()| VmState::Continue)
        })?;
        Ok(Box::new(Self {
            scripts,
            state,
            fields,
            environment,
            run_script,
            run_function,
            run_library,
            compiled: HashMap::new(),
            compiled_since_sweep: 0,
            bytes_after_collection: lua.used_memory(),
            reported_bytes: 0,
            is_spent: false,
            lua,
        }))
    }

    fn sweep(&mut self) {
        self.compiled.retain(|_, compiled| compiled.source.strong_count() > 0);
        self.compiled_since_sweep = 0;
        self.lua.expire_registry_values();
    }

    fn collect(&mut self) {
        self.is_spent |= self.lua.gc_collect().is_err();
        self.bytes_after_collection = self.lua.used_memory();
    }

    fn report(&mut self, bytes: usize) {
        let change = bytes.wrapping_sub(std::mem::replace(&mut self.reported_bytes, bytes));
        self.scripts.interpreter_bytes.fetch_add(change, Relaxed);
    }

    /// Checks a new script's syntax.
    pub(crate) fn compile(&mut self, script: &Script) -> Result<(), Error> {
        let compiled = self.compile_script(&script.source);
        Ok(self.note(compiled).map_err(|failure| failure.during("Error compiling script (new function)"))?)
    }

    /// Runs a library's code, to learn its functions.
    pub(crate) fn load_library(&mut self, text: &[u8]) -> Result<Library, Error> {
        let (name, source) = (Library::declared_name(text)?, Source::new(text));
        let chunk = self.parse(&source, Kind::Function);
        let chunk = self.note(chunk).map_err(|failure| failure.during("Error compiling function"))?;
        let mut host = LoadTimer { deadline: Instant::now() + LIBRARY_LOAD_TIME };
        let functions = fiber::lend(&mut host, || self.register(&source, chunk));
        let functions =
            self.note(functions).map_err(|failure| failure.during("Error registering functions"))?;
        if functions.is_empty() {
            return Err("ERR No functions registered".into());
        }
        Ok(Library { name, source, functions })
    }

    /// Runs a script or a function, whose result `deliver` then writes out.
    pub(crate) fn run(
        &mut self,
        callee: &Callee,
        keys: &[&[u8]],
        args: &[&[u8]],
        host: &mut dyn Host,
    ) -> Result<Value, Failure> {
        self.state.protocol.take();
        self.state.json.take();
        let result = fiber::lend(host, || {
            let entry = self.entry(callee)?;
            let list = |items: &[&[u8]]| self.lua.create_sequence_from(items.iter().map(LuaString::wrap));
            let bytes = keys.iter().chain(args).map(|item| item.len() + 1).sum();
            let (keys, args) = self.state.build(&self.lua, bytes, || Ok((list(keys)?, list(args)?)))?;
            let way_in = if callee.kind == Kind::Script { &self.run_script } else { &self.run_function };
            errors::settle(way_in.call((entry, keys, args))?)
        });
        self.note(result)
    }

    pub(crate) fn deliver(&self, result: &Value, delivery: &mut Delivery) -> Result<(), Error> {
        delivery.write(result, &self.fields, self.state.protocol.get())
    }

    fn note<T>(&mut self, result: Result<T, Failure>) -> Result<T, Failure> {
        result.inspect_err(|failure| self.is_spent |= failure.is_out_of_memory())
    }

    fn entry(&mut self, callee: &Callee) -> Result<Function, Failure> {
        let source = &callee.source;
        if !self.compiled.contains_key(&source.id) {
            match callee.kind {
                Kind::Script => self.compile_script(source)?,
                Kind::Function => drop(self.register(source, self.parse(source, Kind::Function)?)?),
            }
        }
        let key = self.compiled.get(&source.id).and_then(|compiled| compiled.entries.get(callee.index));
        Ok(self.lua.registry_value(
            key.ok_or_else(|| mlua::Error::runtime("the function was not registered again"))?,
        )?)
    }

    fn parse(&self, source: &Source, kind: Kind) -> Result<Function, Failure> {
        let name = if kind == Kind::Script { "@user_script" } else { "@user_function" };
        let chunk = self.lua.load(source.code()).set_name(name).set_mode(ChunkMode::Text);
        Ok(chunk.set_environment(self.environment.clone()).into_function()?)
    }

    fn compile_script(&mut self, source: &Arc<Source>) -> Result<(), Failure> {
        let body = self.lua.create_registry_value(self.parse(source, Kind::Script)?)?;
        self.keep(source, vec![body]);
        Ok(())
    }

    fn register(
        &mut self,
        source: &Arc<Source>,
        chunk: Function,
    ) -> Result<Vec<super::program::Function>, Failure> {
        self.state.registrations.replace(Some(Registrations::default()));
        let outcome = self.run_library.call(chunk);
        let Registrations { functions, callbacks, .. } = self.state.registrations.take().unwrap_or_default();
        errors::settle(outcome?)?;
        self.keep(source, callbacks);
        Ok(functions)
    }

    fn keep(&mut self, source: &Arc<Source>, entries: Vec<RegistryKey>) {
        self.compiled.insert(source.id, Compiled { source: Arc::downgrade(source), entries });
        self.compiled_since_sweep += 1;
    }
}

impl Drop for Interpreter {
    fn drop(&mut self) {
        self.report(0);
    }
}

/// The host of a library that is being loaded.
struct LoadTimer {
    deadline: Instant,
}

impl Host for LoadTimer {
    fn tick(&mut self) -> Result<(), &'static str> {
        if Instant::now() < self.deadline { Ok(()) } else { Err("ERR FUNCTION LOAD timeout") }
    }

    fn execute(&mut self, _: &[&[u8]], _: Protocol) -> Result<&[u8], String> {
        Err("ERR a library cannot run commands while it is loaded".to_owned())
    }
}

impl State {
    /// Makes Lua values out of `input_bytes` of text, and runs no Lua code. Under a memory limit mlua guards
    /// each allocation with a protected call, so the limit is lifted where it is far out of reach.
    fn build<T>(
        &self,
        lua: &Lua,
        input_bytes: usize,
        work: impl FnOnce() -> mlua::Result<T>,
    ) -> mlua::Result<T> {
        let limit = self.memory_limit.get();
        if lua.used_memory().saturating_add(input_bytes.saturating_mul(MAX_EXPANSION)) > limit / 2 {
            return work();
        }
        lua.set_memory_limit(0)?;
        let built = work();
        lua.set_memory_limit(limit).and(built)
    }

    /// Fails before a native buffer grows past the memory limit.
    fn check_size(&self, bytes: usize) -> mlua::Result<()> {
        if bytes <= self.memory_limit.get() { Ok(()) } else { Err(errors::out_of_memory()) }
    }
}
