"""How long CLUSTER MIGRATESLOTS takes, and what a client notices of it."""

import multiprocessing
import os
import random
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from multiprocessing.connection import Connection
from statistics import median, quantiles

from .client import Client, ServerError
from .lab import CORES, KINDS, MEASURED_CORE, OTHER_CORE, SLOTS, Lab, Server, slot_of, wait_until_up

MOVED_SLOTS = SLOTS // 2
VALUES = 500_000
VALUE = "x" * 256
MEMBERS = 5_000_000
SORTED_SET = "b"
BATCH = 1000
PAUSE_SECONDS = 0.0005


def moving_keys(count: int) -> list[str]:
    keys = (f"key:{number}" for number in range(4 * count))
    return list(islice((key for key in keys if slot_of(key) < MOVED_SLOTS), count))


def fill_with_values(client: Client) -> None:
    keys = moving_keys(VALUES)
    for first in range(0, VALUES, BATCH):
        client.pipeline(("SET", key, VALUE) for key in keys[first : first + BATCH])


def fill_with_sorted_set(client: Client) -> None:
    script = "for n = ARGV[1], ARGV[1] + ARGV[2] - 1 do redis.call('ZADD', KEYS[1], n, 'member:' .. n) end"
    for first in range(0, MEMBERS, 10 * BATCH):
        client.call("EVAL", script, 1, SORTED_SET, first, 10 * BATCH)


@dataclass
class Case:
    title: str
    fill: Callable[[Client], None]
    writes_to_sorted_set: bool


CASES = [
    Case(f"{VALUES:,} values", fill_with_values, False),
    Case(f"a sorted set of {MEMBERS:,}", fill_with_sorted_set, True),
]


def probe(case: Case, ports: list[int], pipe: Connection) -> None:
    """Writes to the moving slots until it is told to stop, and sends back the seconds that each write took."""
    os.sched_setaffinity(0, CORES)
    (client, successor), keys, seconds = map(Client, ports), moving_keys(BATCH), []
    pipe.send(None)
    while not pipe.poll(PAUSE_SECONDS):
        member = f"member:{random.randrange(MEMBERS)}"
        write = (
            ("ZINCRBY", SORTED_SET, 1, member)
            if case.writes_to_sorted_set
            else ("SET", random.choice(keys), VALUE)
        )
        began = time.perf_counter()
        try:
            client.call(*write)
        except ServerError:
            client = successor
            client.call(*write)
        seconds.append(time.perf_counter() - began)
    pipe.send(seconds)


def pair(lab: Lab, kind: str) -> tuple[Server, Server]:
    source, target = lab.node(kind, MEASURED_CORE), lab.node(kind, OTHER_CORE)
    Client(source.port).pipeline(
        [("CLUSTER", "ADDSLOTSRANGE", 0, SLOTS - 2), ("CLUSTER", "MEET", "127.0.0.1", target.port)]
    )
    Client(target.port).call("CLUSTER", "ADDSLOTS", SLOTS - 1)
    wait_until_up([source, target])
    return source, target


def measure(case: Case, kind: str) -> list[float]:
    """Seconds for the move, then in milliseconds: the p99, the worst latency, and the pause if the source tells."""
    with Lab() as lab:
        source, target = pair(lab, kind)
        client, target_id = Client(source.port), Client(target.port).call("CLUSTER", "MYID").decode()
        case.fill(client)
        # Valkey's forked child is not to share a core with its parent.
        for node in source, target:
            node.unpin()
        near, far = multiprocessing.Pipe()
        prober = multiprocessing.Process(target=probe, args=(case, [source.port, target.port], far))
        prober.start()
        lab.callback(prober.kill)
        near.recv()
        began = time.perf_counter()
        client.call("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", 0, MOVED_SLOTS - 1, "NODE", target_id)
        while b"state success" not in (job := client.call("CLUSTER", "GETSLOTMIGRATIONS")):
            if b"state failed" in job:
                raise RuntimeError(job.decode())
            time.sleep(0.005)
        took = time.perf_counter() - began
        time.sleep(0.05)
        near.send(None)
        millis = [seconds * 1000 for seconds in near.recv()]
        pause = re.search(rb"pause_usec=(\d+)", client.call("INFO", "migrations"))
        p99 = quantiles(millis, n=100, method="inclusive")[98]
        return [took, p99, max(millis), *([int(pause[1]) / 1000] if pause else [])]


def compare(rounds: int) -> None:
    print("\n| data | nodes | seconds | p99 ms | worst ms | write pause ms |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")
    for case in CASES:
        by_round = [[measure(case, kind) for kind in KINDS] for _ in range(rounds)]
        for kind, samples in zip(KINDS, zip(*by_round, strict=True), strict=True):
            medians = [f"{median(column):.2f}" for column in zip(*samples, strict=True)]
            print(f"| {case.title} | {kind} | {' | '.join([*medians, 'not told'][:4])} |", flush=True)
