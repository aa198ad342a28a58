//! What a script cannot reach, change or use up.

use slotwise_tests::{Kind, Server};

use super::{assert_error, eval};

#[test]
fn nothing_outside_is_within_reach() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = server.client();
    let names = |table| {
        format!(
            "local n = {{}} for k in pairs({table}) do n[#n + 1] = k end table.sort(n) return table.concat(n, ' ')"
        )
    };
    assert_eq!(
        eval(&mut client, &names("_G")),
        "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable ipairs \
         load loadstring math next os pairs pcall rawequal rawget rawset redis select server setmetatable string \
         struct table tonumber tostring type unpack xpcall"
    );
    assert_eq!(eval(&mut client, &names("os")), "clock");
    assert_error(
        eval(&mut client, "return loadstring('return getfenv')()"),
        "nonexistent global variable 'getfenv'",
    );
    for load in ["loadstring(code)", "load(function() local piece = code code = nil return piece end)"] {
        let script =
            |code| format!("local code = {code} local chunk, problem = {load} return problem or chunk()");
        assert_eq!(eval(&mut client, &script("string.dump(function() end)")), "bytecode cannot be loaded");
        assert_eq!(eval(&mut client, &script("'return 5'")), 5);
    }
    let bytecode = eval(&mut client, "return string.dump(function() return 1 end)");
    assert_error(client.call_args(&[b"EVAL", bytecode.bytes(), b"0"]), "Error compiling script");
}

#[test]
fn a_script_leaves_nothing_behind_for_the_next() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = server.client();
    for change in [
        "x = 1",
        "redis.call = nil",
        "rawset(_G, 'x', 1)",
        "rawget(_G, 'math').pi = 3",
        "select(2, pairs(string)).len = 1",
        "table.insert(math, 1)",
        "setmetatable(cjson, {})",
        "getmetatable('').__index.len = 1",
        "getmetatable('').__index = {}",
        "loadstring('x = 1')()",
    ] {
        assert_error(eval(&mut client, change), ":1: Attempt to modify a readonly table");
    }
    eval(&mut client, "redis.setresp(3) redis.call('SELECT', 5) cjson.encode_number_precision(1)");
    let script = "redis.call('SET', 'a', 1) return {redis.call('GET', 'b') == false, cjson.encode(1.25)}";
    assert_eq!(eval(&mut client, script), "[1, 1.25]");
    assert_eq!(client.call("GET a"), "1");
}

#[test]
fn depth_ends_in_an_error() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let mut client = server.client();
    for (script, error) in [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() ('x'):gsub('x', f) end f()", "C stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
        ("assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
        ("('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("('a'):rep(3e5):match(('a?'):rep(3e5))", "pattern too complex"),
        ("('a'):rep(3e5):gmatch(('a?'):rep(3e5))()", "pattern too complex"),
        ("('a'):rep(3e5):gsub(('a?'):rep(3e5), '')", "pattern too complex"),
        ("cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6))", "too many nested"),
        ("cjson.encode_max_depth(1e9) local t = {} t.t = t cjson.encode(t)", "excessive nesting"),
        ("cmsgpack.unpack(('\\145'):rep(1e6))", "Too many nested"),
        ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes"),
        ("cmsgpack.unpack(('\\144'):rep(1e5))", "too many"),
        ("struct.unpack(('c1'):rep(1e5), ('x'):rep(1e5))", "too many"),
        ("unpack({}, -2^31, 2^31 - 1)", "too many results"),
        ("unpack({}, 0, 2^31 - 1)", "too many results"),
    ] {
        assert_error(eval(&mut client, script), error);
    }
    // The deepest pattern and JSON that are allowed, under almost the deepest calls.
    let deepest = "local function f(n) if n > 0 then ('x'):gsub('x', function() f(n - 1) end) else \
        assert(('a'):rep(8192):find(('a?'):rep(8192))) cjson.encode(cjson.decode(('['):rep(1000) .. (']'):rep(1000))) \
        end end f(190) return 1";
    assert_eq!(eval(&mut client, deepest), 1);
    client.send_args(&["EVAL", "local t = {} t[1] = t return t", "0"]);
    let mut reply = vec![0; 4000 + 30];
    std::io::Read::read_exact(&mut client.socket, &mut reply).unwrap();
    assert!(reply.ends_with(b"*1\r\n-ERR reached lua stack limit\r\n"));
}

#[test]
fn memory_ends_in_an_error_and_is_given_back() {
    let server = Server::owning_all_slots(Kind::Slotwise, "--lua-memory-limit 2mb --threads 1");
    let mut client = server.client();
    client.call("SETRANGE large 3000000 x");
    let shared = "local t = {('x'):rep(1000)} for _ = 1, 15 do t = {t, t, t} end";
    for script in [
        "return ('x'):rep(1e9)",
        "local t = {} while true do t = {t} end",
        "return cjson.decode('[' .. ('[],'):rep(1e5) .. '1]')",
        "local t = {} while true do t[#t + 1] = redis.call('TIME') end",
        "local t = {} while true do t[#t + 1] = cjson.decode('[[1], {\"a\": 2}]') end",
        "return redis.call('GET', 'large')",
        "local s = ('x'):rep(5e5) return struct.pack('sssss', s, s, s, s, s)",
        &format!("{shared} return t"),
        &format!("{shared} return cjson.encode(t)"),
        &format!("{shared} return cmsgpack.pack(t[1])"),
    ] {
        assert_error(eval(&mut client, script), "'lua-memory-limit'");
        assert_eq!(eval(&mut client, "return #('x'):rep(5e5)"), 500_000, "after {script}");
    }

    let mut load =
        |number| client.call_args(&["SCRIPT", "LOAD", &format!("return {number} --{}", "x".repeat(900_000))]);
    assert!(!load(1).is_error() && !load(2).is_error());
    assert_error(load(3), "-OOM the script cache");
    client.ok("SCRIPT FLUSH");
    assert_eq!(client.field("INFO memory", "used_memory_lua"), "0");
}

/// Wherever an allocation fails, the node gives an error or the result.
#[test]
fn memory_may_run_out_at_any_point() {
    let server = Server::owning_all_slots(Kind::Slotwise, "--lua-memory-limit 1mb --threads 1");
    let mut client = server.client();
    let script = "local chain pcall(function() while true do chain = {chain} end end) \
        for _ = 1, tonumber(ARGV[1]) do chain = chain[1] end collectgarbage() \
        local t = {redis.call('TIME'), redis.pcall('NONE'), select(2, pcall(bit.bnot)), cjson.decode('[{\"a\": 1}]')} \
        coroutine.wrap(function() t[5] = cmsgpack.unpack(cmsgpack.pack(t)) end)() return #t";
    let replies: Vec<_> =
        (0..150).map(|freed| client.call_args(&["EVAL", script, "0", &freed.to_string()])).collect();
    assert!(replies.iter().all(|reply| *reply == 5 || reply.to_string().contains("memory")), "{replies:?}");
    assert!(replies.iter().any(|reply| *reply == 5) && replies.iter().any(|reply| reply.is_error()));
}

#[test]
fn commands_take_thousands_of_arguments() {
    let server = Server::owning_all_slots(Kind::Slotwise, "");
    let script = |count| {
        format!(
            "local t = {{}} for i = 1, {count} do t[i] = 'm' .. i end return redis.call('SADD', 's', unpack(t))"
        )
    };
    let mut client = server.client();
    assert_eq!(eval(&mut client, &script(7900)), 7900);
    assert_error(eval(&mut client, &script(7999)), "too many");
    assert_eq!(eval(&mut client, "return #redis.call('SMEMBERS', 's')"), 7900);
}
