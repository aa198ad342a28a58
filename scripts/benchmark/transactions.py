"""One client's latency for transactions over one slot, one node and two nodes, through the proxy."""

import socket
import time
from statistics import median

from .client import Client, encode
from .lab import OTHER_CORE, SHARDS, SLOTS, Lab, form_cluster, slot_of

REPEATS = 1000
ELEMENTS = 1_000_000
SCRIPT = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])"
ROTATE = """redis.call('LPUSH', KEYS[2], redis.call('RPOPLPUSH', KEYS[1], KEYS[1]))
    return redis.call('LPOP', KEYS[2])"""
FILL = "for n = 1, ARGV[1] do redis.call('RPUSH', KEYS[1], n) end"


def multi(first: str, second: str) -> list[list[object]]:
    return [["MULTI"], ["INCR", first], ["INCR", second], ["EXEC"]]


def micros(port: int, commands: list[list[object]]) -> float:
    """Requests are encoded once, and replies only counted, so that the client adds little to either side of a ratio."""
    request, samples = b"".join(map(encode, commands)), []
    with socket.create_connection(("127.0.0.1", port), timeout=60) as link:
        link.sendall(request + encode(["PING"]))
        first = b""
        while not first.endswith(b"+PONG\r\n"):
            first += link.recv(4096)
        for _ in range(REPEATS):
            began, reply = time.perf_counter(), b""
            link.sendall(request)
            while reply.count(b"\n") < first.count(b"\n") - 1 and b"-" not in reply:
                reply += link.recv(4096)
            samples.append(time.perf_counter() - began)
            if b"-" in reply:
                raise RuntimeError(reply.decode())
    return median(samples) * 1e6


def compare(rounds: int) -> None:
    with Lab() as lab:
        nodes = form_cluster([lab.slotwise(OTHER_CORE) for _ in range(SHARDS)])
        proxy = lab.slotwise_proxy(nodes)
        for server in [*nodes, proxy]:
            server.unpin()
        ids = [Client(node.port).call("CLUSTER", "MYID") for node in nodes]
        names = [f"k{number}" for number in range(100)]
        by_shard = [
            [name for name in names if slot_of(name) * SHARDS // SLOTS == shard] for shard in range(SHARDS)
        ]
        low, high = by_shard[ids.index(min(ids))], by_shard[ids.index(max(ids))]
        for name, size in (low[2], 10), (high[2], 10), (low[3], ELEMENTS), (high[3], ELEMENTS):
            Client(proxy.port).call("EVAL", FILL, 1, name, size)
        cases: dict[str, list[list[object]]] = {
            "`MULTI`, one slot": multi("{t}1", "{t}2"),
            "`MULTI`, two slots of one node": multi(low[0], low[1]),
            "`MULTI`, two nodes, the other deciding": multi(low[0], high[0]),
            "`MULTI`, two nodes, the coordinator deciding": multi(high[0], low[0]),
            "`EVAL`, one slot": [["EVAL", SCRIPT, 2, "{t}1", "{t}2"]],
            "`EVAL`, two nodes": [["EVAL", SCRIPT, 2, low[0], high[0]]],
        }
        for place, size in (2, 10), (3, ELEMENTS):
            there, back = ["RPOPLPUSH", low[place], high[place]], ["RPOPLPUSH", high[place], low[place]]
            cases[f"`RPOPLPUSH` there and back, lists of {size:,}"] = [[*there], [*back]]
        for place, size in (2, 10), (3, ELEMENTS):
            cases[f"`EVAL` of three list commands, lists of {size:,}"] = [
                ["EVAL", ROTATE, 2, low[place], high[place]]
            ]
        by_round = [[micros(proxy.port, commands) for commands in cases.values()] for _ in range(rounds)]
    medians = [median(samples) for samples in zip(*by_round, strict=True)]
    print("\n| request | µs | times the first |\n| --- | ---: | ---: |")
    for name, figure in zip(cases, medians, strict=True):
        print(f"| {name} | {figure:.0f} | {figure / medians[0]:.2f} |")
