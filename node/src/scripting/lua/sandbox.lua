-- Builds the world that scripts see, and returns the ways into it.
--
-- A script never holds a shared table, only an empty stand-in that reads through to it. Lua's own
-- functions are wrapped where they could get around that, outlive a kill, or overrun the C stack.
-- Each wrapper calls the original by its usual name, which is the name that error messages show.

local native, libraries, api, loading_api = ...

local error, type, select, tonumber, tostring = error, type, select, tonumber, tostring
local next, pairs, rawget, rawset, unpack = next, pairs, rawget, rawset, unpack
local pcall, xpcall, loadstring, setfenv, setmetatable = pcall, xpcall, loadstring, setfenv, setmetatable
local collectgarbage, concat, insert = collectgarbage, table.concat, table.insert
local byte, find, match, gmatch, gsub = string.byte, string.find, string.match, string.gmatch, string.gsub
local create, resume, wrap = coroutine.create, coroutine.resume, coroutine.wrap
local tick, plain, describe = native.tick, native.plain, native.describe

-- Matching recurses in C, once for each quantifier of a pattern.
local MAX_QUANTIFIERS = 8192
-- unpack computes with C integers, and does not notice when they overflow.
local MAX_INDEX = 2 ^ 30 - 1

local globals = {
  _VERSION = _VERSION, assert = assert, error = error, gcinfo = gcinfo, getmetatable = getmetatable,
  ipairs = ipairs, rawequal = rawequal, select = select, tonumber = tonumber, tostring = tostring, type = type,
}

-- Read-only tables

local behind = {}

local function refuse_change()
  error("Attempt to modify a readonly table", 2)
end

local function refuse_lookup(_, name)
  error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
end

local function stand_in(real, shown_metatable)
  local metatable = { __index = real, __newindex = refuse_change, __metatable = shown_metatable or false }
  local proxy = setmetatable({}, metatable)
  behind[proxy] = real
  return proxy, metatable
end

local function strict(real)
  return setmetatable(real, { __index = refuse_lookup })
end

local environment, environment_metatable = stand_in(strict(globals), (stand_in({})))

local function next_behind(subject, key)
  return next(behind[subject] or subject, key)
end
globals.next = next_behind

function globals.pairs(subject)
  if behind[subject] then return next_behind, subject, nil end
  return pairs(subject)
end

function globals.rawget(subject, ...)
  return rawget(behind[subject] or subject, ...)
end

function globals.rawset(subject, ...)
  if behind[subject] then refuse_change() end
  return rawset(subject, ...)
end

function globals.setmetatable(subject, ...)
  if behind[subject] then refuse_change() end
  return setmetatable(subject, ...)
end

function table.insert(subject, ...)
  if behind[subject] then refuse_change() end
  return insert(subject, ...)
end

-- Catching errors. `tick` raises again once the script has been killed.

local function caught(ok, ...)
  if ok then return ok, ... end
  tick()
  return ok, plain((...))
end

local function caught_as_text(ok, ...)
  if ok then return ok, ... end
  local _, problem = caught(ok, ...)
  local text = type(problem) == "table" and rawget(problem, "err")
  return ok, type(text) == "string" and text or problem
end

function globals.pcall(...)
  return caught_as_text(pcall(...))
end

function globals.xpcall(body, handler)
  -- The handler of a kill would run inside the hook, where nothing could stop it.
  return caught(xpcall(body, function(problem)
    if pcall(tick) then return handler(plain(problem)) end
  end))
end

function coroutine.resume(...)
  return caught(resume(...))
end

-- A new coroutine counts its instructions from zero, so a tree of short ones would never be hooked.
function coroutine.create(body)
  tick()
  return create(body)
end

function coroutine.wrap(body)
  tick()
  return wrap(body)
end

-- Loading source, and never bytecode

function globals.loadstring(source, name)
  if type(source) == "string" and byte(source) == 27 then return nil, "bytecode cannot be loaded" end
  local chunk, problem = loadstring(source, name)
  if chunk then return setfenv(chunk, environment) end
  return nil, problem
end

-- Lua's own load runs the reader in the middle of parsing, which its collector is not ready for.
function globals.load(reader, name)
  local pieces = {}
  for piece in reader do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return globals.loadstring(concat(pieces), name or "=(load)")
end

-- Limits that the C code lacks

local function check_pattern(pattern)
  if select(2, gsub(pattern, "[?*+-]", "")) > MAX_QUANTIFIERS then error("pattern too complex") end
end

function string.find(text, pattern, start, is_plain)
  if not is_plain and type(pattern) == "string" and #pattern > MAX_QUANTIFIERS then check_pattern(pattern) end
  return find(text, pattern, start, is_plain)
end

function string.match(text, pattern, start)
  if type(pattern) == "string" and #pattern > MAX_QUANTIFIERS then check_pattern(pattern) end
  return match(text, pattern, start)
end

function string.gmatch(text, pattern)
  if type(pattern) == "string" and #pattern > MAX_QUANTIFIERS then check_pattern(pattern) end
  return gmatch(text, pattern)
end
string.gfind = string.gmatch

function string.gsub(text, pattern, replacement, limit)
  if type(pattern) == "string" and #pattern > MAX_QUANTIFIERS then check_pattern(pattern) end
  return gsub(text, pattern, replacement, limit)
end

local function is_index(index)
  index = tonumber(index) or 0
  return index >= -MAX_INDEX and index <= MAX_INDEX
end

function globals.unpack(list, first, last)
  if first == nil and last == nil then return unpack(list) end
  if last == nil and type(list) == "table" then last = #list end
  if not (is_index(first or 1) and is_index(last or 0)) then error("too many results to unpack") end
  return unpack(list, first, last)
end

local is_collector_tuned = false

function globals.collectgarbage(...)
  is_collector_tuned = true
  return collectgarbage(...)
end

-- The libraries

math.random, math.randomseed = native.random, native.randomseed
libraries.coroutine, libraries.math, libraries.string, libraries.table = coroutine, math, string, table
for name, library in pairs(libraries) do
  globals[name] = stand_in(library)
end
globals.redis = stand_in(api)
globals.server, globals._G = globals.redis, environment
getmetatable("").__metatable = stand_in({ __index = globals.string })

local loading_redis = stand_in(strict(loading_api))
local loading_globals = strict({ redis = loading_redis, server = loading_redis })

-- The ways in. Each gives true and a result, or false and what `describe` made of the error.

local callee, callee_keys, callee_args

local function call_function()
  return (callee(callee_keys, callee_args))
end

local function finish(ok, result)
  globals.KEYS, globals.ARGV, callee, callee_keys, callee_args = nil
  if is_collector_tuned then
    is_collector_tuned = false
    collectgarbage("setpause", 200)
    collectgarbage("setstepmul", 200)
    collectgarbage("restart")
  end
  return ok, result
end

local function run_script(script, keys, args)
  globals.KEYS, globals.ARGV = keys, args
  return finish(xpcall(script, describe))
end

local function run_function(callback, keys, args)
  callee, callee_keys, callee_args = callback, keys, args
  return finish(xpcall(call_function, describe))
end

local function run_library(chunk)
  environment_metatable.__index = loading_globals
  local ok, result = xpcall(chunk, describe)
  environment_metatable.__index = globals
  return ok, result
end

return environment, run_script, run_function, run_library
