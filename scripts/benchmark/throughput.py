"""CPU time per request and requests a second, under redis-benchmark."""

import csv
import hashlib
import subprocess
from dataclasses import dataclass
from statistics import median

from .client import Client
from .lab import Server

CLIENTS = 50
KEYS = 100_000
VALUE = "x" * 64
SCRIPT = "return redis.call('GET', KEYS[1])"


@dataclass
class Load:
    title: str
    depth: int
    requests: int
    """Of each command."""
    arguments: str
    keys: int = KEYS


@dataclass
class Sample:
    cpu_micros: float
    per_second: float
    p99_millis: float


def values(title: str, depth: int, requests: int, size: int, keys: int = KEYS) -> Load:
    return Load(title, depth, requests, f"-t set,get -d {size}", keys)


def many(tag: str) -> Load:
    return Load("`MGET` of 100 keys", 1, 5000, "MGET" + f" {tag}key:__rand_int__" * 100)


PLAIN = [values("depth 1", 1, 100_000, 64), values("depth 32", 32, 1_000_000, 64)]
LARGE = [values("16 KB values", 1, 20_000, 16_384, 5000), values("1 MB values", 1, 500, 1 << 20, 100)]
WRITES = Load("", 32, 500_000, "-t set -d 64")
COMMANDS = [
    Load("`HSET`", 32, 500_000, f"HSET hash:__rand_int__ field {VALUE}"),
    Load("`LPUSH`", 32, 500_000, f"LPUSH list:__rand_int__ {VALUE}", 1000),
    Load("`ZADD`", 32, 500_000, "ZADD sorted __rand_int__ member:__rand_int__"),
    Load("`XADD`", 32, 500_000, f"XADD stream * field {VALUE}"),
    Load("`EVALSHA`", 32, 200_000, f"EVALSHA {hashlib.sha1(SCRIPT.encode()).hexdigest()} 1 key:__rand_int__"),
]


def prepare(server: Server, tag: str) -> None:
    """Gives it what `many` reads."""
    client = Client(server.port)
    for first in range(0, KEYS, 1000):
        client.pipeline(("SET", f"{tag}key:{number:012}", VALUE) for number in range(first, first + 1000))


def measure(server: Server, load: Load) -> Sample:
    """redis-benchmark ends with a failure on the first error reply, so errors cannot pass for speed."""
    options = f"-c {CLIENTS} -r {load.keys} -P {load.depth} -n {load.requests} {load.arguments}"
    command = f"redis-benchmark -h 127.0.0.1 -p {server.port} --csv {options}"
    before = server.cpu_seconds()
    output = subprocess.run(command.split(), capture_output=True, text=True, check=True, timeout=600).stdout
    cpu = server.cpu_seconds() - before
    rows = list(csv.DictReader(output.splitlines()))
    requests = len(rows) * load.requests
    seconds = sum(load.requests / float(row["rps"]) for row in rows)
    return Sample(cpu / requests * 1e6, requests / seconds, max(float(row["p99_latency_ms"]) for row in rows))


def begin_table(title: str) -> None:
    print(f"\n| load | {title} | CPU µs/request | times Slotwise's | requests/s | p99 ms |")
    print("| --- | --- | ---: | ---: | ---: | ---: |")


def compare(servers: list[Server], loads: list[Load], rounds: int) -> None:
    """The first server is Slotwise. Rounds are interleaved, so that drift hits all alike."""
    for server in servers:
        measure(server, values("", 32, 300_000, 64))
    for load in loads:
        by_round = [[measure(server, load) for server in servers] for _ in range(rounds)]
        ours = median(samples[0].cpu_micros for samples in by_round)
        for server, samples in zip(servers, zip(*by_round, strict=True), strict=True):
            cpu = median(sample.cpu_micros for sample in samples)
            rate = median(sample.per_second for sample in samples)
            p99 = median(sample.p99_millis for sample in samples)
            print(
                f"| {load.title} | {server.name} | {cpu:.2f} | {cpu / ours:.2f} | {rate:,.0f} | {p99:.2f} |",
                flush=True,
            )
