//! The scripting commands, and the libraries that scripts have.

use slotwise_tests::Value;

use super::Compare::{Custom, Exact};
use super::grammar::{Request, pick, text};
use super::{Family, Pair, UNORDERED};

const SCRIPTS: &[&str] = &[
    "return {KEYS, ARGV}",
    "return redis.call('GET', KEYS[1])",
    "return redis.call('SET', KEYS[1], ARGV[1])",
    "return {redis.pcall('INCRBY', KEYS[1], tonumber(ARGV[1]) or 1.5)}",
    "return redis.call('RPUSH', KEYS[1], unpack(ARGV))",
    "return {pcall(redis.call, 'LRANGE', KEYS[1], 0, 3)}",
    "redis.setresp(3) return {redis.call('ZRANGE', KEYS[1], 0, 2, 'WITHSCORES'), true, false}",
    "redis.setresp(3) return redis.call('HMGET', KEYS[1], 'm1', 'm2')",
    "redis.call('SELECT', 9) return redis.call('TYPE', KEYS[1])",
    "return {{double = tonumber(ARGV[1]) or 0.25}, {map = {a = 1}}, {set = {b = 1}}, {big_number = '12'}}",
    "return {{verbatim_string = {format = 'md', string = 'a'}}, {ok = 'fine'}, {err = 'NO good'}, 2.9, nil, 1}",
    "#!lua\nreturn redis.call('APPEND', KEYS[1], 'x')",
    "#!lua flags=no-writes\nreturn redis.pcall(#ARGV > 1 and 'DEL' or 'EXISTS', KEYS[1])",
    "#!lua flags=fast\nreturn 1",
    "error({err = 'MINE ' .. #ARGV})",
    "local text = ARGV[9]\nreturn text:upper()",
    "return unknown",
    "return return",
];

/// Each takes any arguments.
const LIBRARY_SCRIPTS: &[&str] = &[
    "return {cjson.encode(ARGV), cjson.encode({[ARGV[1]] = {tonumber(ARGV[1]) or {}, true, cjson.null}})}",
    "local n = tonumber(ARGV[1]) or 1 return cjson.encode({n / 7, n * 1e9, n / 1e6, -n})",
    "local n = tonumber(ARGV[1]) or 1 local packed = cmsgpack.pack(n, -n, n / 3, ARGV, {[ARGV[1]] = {n}}) \
     return {packed, cmsgpack.pack(cmsgpack.unpack(packed)), cmsgpack.unpack_one(packed, 0)}",
    "local n = tonumber(ARGV[1]) or 1 return {bit.tobit(n), bit.bnot(n), bit.bswap(n), bit.tohex(n, #ARGV - 4), \
     bit.band(n, 255), bit.bor(n, 1, 6), bit.bxor(n, n / 2), bit.lshift(n, 33), bit.rshift(n, 3), \
     bit.arshift(n, 3), bit.rol(n, -7), bit.ror(n, 7)}",
    "math.randomseed(#ARGV[1]) return {math.random(1000), math.random(-5, 5), tostring(math.random())}",
    "return {redis.sha1hex(ARGV[1]), string.find(ARGV[1], '%d+'), (ARGV[1]:gsub('v', '%0%0'))}",
];

const LIBRARIES: &[&str] = &[
    "#!lua name=first\nredis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)",
    "#!lua name=second\nserver.register_function{function_name = 'peek', description = 'Reads.', \
     flags = {'no-writes', 'allow-stale'}, callback = function(keys, args) return {redis.call('TYPE', keys[1]), args} end}",
    "#!lua name=third\nredis.register_function('bump')",
    "#!lua name=fourth\nreturn string",
    "#!lua\n",
];

const JSON_PARTS: &[&str] = &[
    "[",
    "[",
    "]",
    "]",
    ",",
    "{\"k\":",
    "}",
    "1",
    "-0.5e2",
    "1e400",
    "0x1F ",
    "+",
    "-",
    ".",
    "true",
    "null",
    "nan",
    " ",
    "\"a\\n\"",
    "\"\\u00e9\\ud83d\\ude00\"",
    "\"\\ud83d\"",
    "\"",
    "\\",
    ":",
];

pub(super) const FAMILY: Family = Family {
    name: "scripting",
    templates: &[
        (
            "( EVAL | EVAL | EVAL_RO ) $script 1 ( @string | @number | @list | @zset | @hash ) { $value }",
            Exact,
        ),
        ("EVAL $uses_libraries 0 { $value | $int | $finite }", Exact),
        ("EVAL $reads_json 0 $json", Exact),
        ("EVAL $reads_msgpack 0 $msgpack", Exact),
        ("EVAL $packs 0 $format $small $small $small $small", Exact),
        ("SCRIPT LOAD $echo ; ( EVALSHA | EVALSHA_RO ) $digest 1 @ [ $value ]", Exact),
        (
            "( SCRIPT EXISTS { $digest } | SCRIPT SHOW $digest | SCRIPT FLUSH [ SYNC | ASYNC ] | SCRIPT KILL )",
            Exact,
        ),
        ("FUNCTION LOAD [ REPLACE ] $library", Custom(load_library)),
        ("( FCALL | FCALL_RO ) ( bump | BUMP | peek ) 1 @number [ $value ]", Exact),
        (
            "FUNCTION ( DELETE ( first | second | third ) | STATS | KILL | STATS | KILL | FLUSH [ SYNC ] )",
            Exact,
        ),
        ("FUNCTION LIST [ WITHCODE ] [ LIBRARYNAME $glob ]", UNORDERED),
    ],
    words: &[
        ("script", |random| pick(random, SCRIPTS)),
        ("uses_libraries", |random| pick(random, LIBRARY_SCRIPTS)),
        ("finite", |random| text((random.f64() - 0.5) * 10f64.powi(random.i32(-8..20)))),
        ("reads_json", |_| text("return cmsgpack.pack(cjson.decode(ARGV[1]))")),
        ("json", |random| (0..random.usize(1..6)).flat_map(|_| pick(random, JSON_PARTS)).collect()),
        ("reads_msgpack", |_| text("return cmsgpack.pack(0, cmsgpack.unpack(ARGV[1]))")),
        ("msgpack", |random| {
            let bytes =
                [0, 1, 2, 0x7F, 0x90, 0x92, 0xA1, 0xC2, 0xC4, 0xCA, 0xCC, 0xCD, 0xD0, 0xD1, 0xD9, 0xDC, 0xE5];
            (0..random.usize(..7)).map(|_| random.choice(bytes).unwrap()).collect()
        }),
        ("packs", |_| {
            text(
                "local packed = struct.pack(unpack(ARGV)) \
                 return {packed, {pcall(function() return {struct.unpack(ARGV[1], packed)} end)}, struct.size(ARGV[1])}",
            )
        }),
        ("format", |random| {
            let options =
                ["<", ">", "!", "!2", " ", "b", "B", "h", "H", "i3", "I", "l", "f", "d", "x", "c", "c0", "s"];
            (0..random.usize(..5)).flat_map(|_| pick(random, &options)).collect()
        }),
        ("echo", |_| text("return 7")),
        ("digest", |random| {
            pick(
                random,
                &[
                    "59b6ab2fbe0ee4b25733de0f62e6cda4899ef8e9",
                    "59B6AB2FBE0EE4B25733DE0F62E6CDA4899EF8E9",
                    "59b6",
                ],
            )
        }),
        ("library", |random| pick(random, LIBRARIES)),
    ],
    contents: None,
};

/// Where the code is taken for an option, Valkey quotes all of it and a node only its start.
fn load_library(pair: &mut Pair, request: &Request) -> Result<Value, String> {
    let [ours, theirs] = pair.call(request);
    let is_refused = |reply: &Value| reply.to_string().starts_with("-ERR Unknown option given: ");
    if is_refused(&ours) && is_refused(&theirs) { Ok(ours) } else { Exact.check(ours, theirs) }
}
