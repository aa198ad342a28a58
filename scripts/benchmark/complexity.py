"""How the cost of each collection command grows from a thousand elements to a million."""

import random
import re
from collections.abc import Callable

from .client import Client, Command
from .lab import Server

SIZES = (1_000, 1_000_000)
BATCH = 500

# What is documented, then the requests: the first is timed, and any after it undo its effect.
# `#` is a random element's number, and `@` the collection's size. Keys starting with `s` are small.
CASES = {
    "O(1)": """
        HGET h f# | HSET h f# v | HSETNX h f# v | HDEL h f#; HSET h f# v | HEXISTS h f# | HSTRLEN h f# | HLEN h
        HMGET h f# f0 | HINCRBY h count 1 | HINCRBYFLOAT h count2 1 | HRANDFIELD h 5 | HSCAN h 0
        LPUSH l v; LPOP l | RPUSH l v; RPOP l | LPUSHX l v; LPOP l | LPOP l; LPUSH l v | RPOP l; RPUSH l v | LLEN l
        LMOVE l l LEFT RIGHT | RPOPLPUSH l l | BLPOP l 0; LPUSH l v | LMPOP 1 l LEFT; LPUSH l v | LINDEX l -1
        LSET l 0 v | LRANGE l 0 9 | LRANGE l -10 -1 | LTRIM l 1 -1; LPUSH l v | LREM l 1 gone; LPUSH l gone
        SADD e new; SREM e new | SREM e m#; SADD e m# | SISMEMBER e m# | SMISMEMBER e m# m0 | SCARD e
        SPOP e; SADD e other#x? | SRANDMEMBER e 5 | SMOVE e sother m#; SMOVE sother e m# | SSCAN e 0
        SINTER e se | SINTERCARD 2 e se | SINTERSTORE sout e se | SDIFF se e
        ZSCORE z m# | ZMSCORE z m# m0 | ZCARD z | ZRANDMEMBER z 5 | ZSCAN z 0 | ZINTER 2 z sz | ZDIFF 2 sz z
        XADD x * k v; XTRIM x MAXLEN @ | XLEN x | XINFO STREAM x | XPENDING x g | GEOPOS g m# | GEODIST g m# m0
        GETBIT b # | SETBIT b # 1 | BITFIELD b GET u8 # | RENAME h h2; RENAME h2 h | EXPIRE z 9999 | MEMORY USAGE z
    """,
    "O(log n)": """
        ZADD z # new; ZREM z new | ZINCRBY z 0 m# | ZREM z m#; ZADD z # m# | ZRANK z m# | ZREVRANK z m#
        ZCOUNT z 0 # | ZLEXCOUNT lex - [m# | ZRANGE z # # | ZREVRANGE z # # | ZRANGEBYSCORE z # +inf LIMIT 0 5
        ZRANGEBYLEX lex [m# + LIMIT 0 5 | ZRANGESTORE sout z # # | ZPOPMIN z; ZADD z 0 m0 | ZPOPMAX z; ZADD z @ top
        ZMPOP 1 z MIN; ZADD z 0 m0 | ZREMRANGEBYSCORE z # #; ZADD z # m# | ZREMRANGEBYRANK z 0 0; ZADD z 0 m0
        XRANGE fixed # + COUNT 5 | XREVRANGE fixed # - COUNT 5 | XREAD COUNT 5 STREAMS fixed #
        XPENDING fixed g # + 5 | XCLAIM fixed g c 0 #-1 JUSTID | XAUTOCLAIM fixed g c 0 # COUNT 5
        XACK fixed g #-1; XCLAIM fixed g c 0 #-1 FORCE | XREADGROUP GROUP g c COUNT 5 STREAMS fixed # | XDEL fixed #-1
        GEOADD g 1 1 new; ZREM g new | GEOSEARCH g FROMMEMBER m# BYRADIUS 1 m
    """,
    "O(n)": """
        LINDEX l # | LSET l # v | LPOS l absent | LINSERT l BEFORE absent v | LREM l 0 absent | LRANGE l 0 -1
        HGETALL h | SMEMBERS e | SUNIONSTORE out e se | SDIFFSTORE out e se | ZRANGE z 0 -1 | XRANGE x - +
        COPY z out REPLACE | DUMP h | BITCOUNT b
    """,
    "O(n log n)": "ZUNIONSTORE out 2 z sz | SORT e ALPHA LIMIT 0 1",
}
REPEATS = {"O(1)": 2000, "O(log n)": 2000, "O(n)": 2, "O(n log n)": 1}
KEYS = re.compile(r"h2?|l|e|z|x|g|b|lex|fixed|out|s(e|z|out|other)")


def command(text: str, number: int, size: int) -> list[str]:
    name, *args = (
        text.replace("#", str(number)).replace("@", str(size)).replace("?", str(random.random())).split()
    )
    # A consumer group is called g too, but is never the first argument.
    is_key = [bool(KEYS.fullmatch(arg)) and (arg != "g" or place == 0) for place, arg in enumerate(args)]
    return [name, *(f"{{t}}{arg}" if key else arg for arg, key in zip(args, is_key, strict=True))]


def fill(client: Client, size: int) -> None:
    client.call("FLUSHALL", "SYNC")
    items: dict[str, Callable[[int], Command]] = {
        "HSET {t}h": lambda n: (f"f{n}", "v"),
        "RPUSH {t}l": lambda n: (f"v{n}",),
        "SADD {t}e": lambda n: (f"m{n}",),
        "ZADD {t}z": lambda n: (n, f"m{n}"),
        "ZADD {t}lex": lambda n: (0, f"m{n}"),
        "GEOADD {t}g": lambda n: (n % 1000 / 10, n // 1000 / 20, f"m{n}"),
    }
    for first in range(0, size, BATCH):
        numbers = range(first, first + BATCH)
        client.pipeline(
            [*head.split(), *(arg for n in numbers for arg in item(n))] for head, item in items.items()
        )
        client.pipeline(("XADD", key, f"{n}-1", "k", "v") for key in ("{t}x", "{t}fixed") for n in numbers)
    setup = "SADD se m1 m2 m3; ZADD sz 1 m1 2 m2; SETBIT b @ 1; XGROUP CREATE fixed g 0"
    client.pipeline(command(text, 0, size) for text in setup.split(";"))
    client.call("XGROUP", "CREATE", "{t}x", "g", 0)
    for _ in range(0, size, 10 * BATCH):
        client.call("XREADGROUP", "GROUP", "g", "c", "COUNT", 10 * BATCH, "STREAMS", "{t}fixed", ">")


def micros(client: Client, case: str, size: int, repeats: int) -> float:
    """The server's own figure for the first request of the case."""
    steps = case.split(";")
    client.call("CONFIG", "RESETSTAT")
    numbers = [random.randrange(size) for _ in range(repeats)]
    for first in range(0, repeats, 50):
        client.pipeline(
            command(step, number, size) for number in numbers[first : first + 50] for step in steps
        )
    stats = client.call("INFO", "commandstats").decode()
    found = re.search(rf"cmdstat_{steps[0].split()[0].lower()}(\|\w+)?:.*usec_per_call=([\d.]+)", stats)
    if found is None:
        raise RuntimeError(f"{case} was not counted")
    return float(found[2])


def compare(ours: Server, theirs: Server) -> None:
    cases = [
        (bound, case.strip())
        for bound, text in CASES.items()
        for case in re.split(r"[|\n]", text)
        if case.strip()
    ]
    columns = []
    for server in (ours, theirs):
        client = Client(server.port)
        for size in SIZES:
            random.seed(1)
            fill(client, size)
            columns.append([micros(client, case, size, REPEATS[bound]) for bound, case in cases])
        client.call("FLUSHALL", "SYNC")
    heads = " | ".join(f"{server.name} {size:,}" for server in (ours, theirs) for size in SIZES)
    print(f"\n| µs per call, by elements | documented | {heads} |\n| --- | --- | ---: | ---: | ---: | ---: |")
    for (bound, case), *figures in zip(cases, *columns, strict=True):
        print(f"| `{case.split(';')[0]}` | {bound} | {' | '.join(f'{figure:,.2f}' for figure in figures)} |")
