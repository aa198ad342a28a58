"""Memory and time for each key as their number grows, and what a client notices of a snapshot."""

import subprocess
import time
from statistics import median, quantiles

from .client import Client
from .lab import KINDS, MEASURED_CORE, Lab, Server, form_cluster
from .throughput import VALUE, Load, measure

MILLION = 1_000_000
SHAPES = {
    "16-byte keys, 64-byte values": (MILLION, f"SET key:%012d {VALUE}"),
    "hashes of 5 fields": (
        MILLION // 5,
        "HSET key:%012d" + "".join(f" field{n} value-of-{n}" for n in range(5)),
    ),
    "sorted sets of 10 members": (
        MILLION // 5,
        "ZADD key:%012d" + "".join(f" {n * 100} member{n}" for n in range(10)),
    ),
}


def fill(server: Server, template: str, numbers: range) -> None:
    lines = f"{template}\r\n"
    for first in range(numbers.start, numbers.stop, MILLION):
        requests = "".join(lines % number for number in range(first, min(first + MILLION, numbers.stop)))
        subprocess.run(
            ["redis-cli", "-p", str(server.port), "--pipe"],
            input=requests.encode(),
            capture_output=True,
            check=True,
        )


def lone(lab: Lab, kind: str) -> Server:
    return form_cluster([lab.node(kind, MEASURED_CORE)])[0]


def bytes_per_key(kind: str, keys: int, template: str) -> float:
    with Lab() as lab:
        server = lone(lab, kind)
        empty = server.resident_bytes()
        fill(server, template, range(keys))
        return (server.resident_bytes() - empty) / keys


def memory() -> None:
    print(
        "\n| resident bytes per key | keys | Slotwise | Valkey | times Slotwise's |\n| --- | ---: | ---: | ---: | ---: |"
    )
    for title, (keys, template) in SHAPES.items():
        ours, theirs = (bytes_per_key(kind, keys, template) for kind in KINDS)
        print(f"| {title} | {keys:,} | {ours:.0f} | {theirs:.0f} | {theirs / ours:.2f} |", flush=True)


def scale(rounds: int) -> None:
    print(
        "\n| keys | slots | node | resident bytes per key | CPU µs/`GET` at depth 32 |\n| ---: | --- | --- | ---: | ---: |"
    )
    for prefix, slots in ("key:", "all"), ("{t}:", "one"):
        for kind in KINDS:
            with Lab() as lab:
                server = lone(lab, kind)
                empty = server.resident_bytes()
                for numbers in range(MILLION), range(MILLION, 10 * MILLION):
                    fill(server, f"SET {prefix}%012d {VALUE}", numbers)
                    size = (server.resident_bytes() - empty) / numbers.stop
                    load = Load("", 32, 500_000, f"GET {prefix}__rand_int__", numbers.stop)
                    cpu = median(measure(server, load).cpu_micros for _ in range(rounds))
                    print(f"| {numbers.stop:,} | {slots} | {kind} | {size:.0f} | {cpu:.2f} |", flush=True)


def during_snapshot(server: Server) -> list[float]:
    """Its seconds, and the p99 and the worst of a writer's latencies in milliseconds."""
    client, saver, began = Client(server.port), Client(server.port), time.perf_counter()
    millis: list[float] = []
    saver.socket.sendall(b"BGSAVE\r\n")
    while len(millis) < 100 or b"rdb_bgsave_in_progress:1" in client.call("INFO", "persistence"):
        for _ in range(20):
            sent = time.perf_counter()
            client.call("SET", f"key:{len(millis) * 7919 % MILLION:012}", VALUE)
            millis.append((time.perf_counter() - sent) * 1000)
    saver.read()
    return [time.perf_counter() - began, quantiles(millis, n=100, method="inclusive")[98], max(millis)]


def snapshot(rounds: int) -> None:
    print("\n| snapshot of 2,000,000 keys | seconds | p99 ms | worst ms |\n| --- | ---: | ---: | ---: |")
    with Lab() as lab:
        servers = [lone(lab, kind) for kind in KINDS]
        for server in servers:
            fill(server, f"SET key:%012d {VALUE}", range(2 * MILLION))
            server.unpin()
        by_round = [[during_snapshot(server) for server in servers] for _ in range(rounds)]
    for kind, samples in zip(KINDS, zip(*by_round, strict=True), strict=True):
        print(f"| {kind} | {' | '.join(f'{median(column):.2f}' for column in zip(*samples, strict=True))} |")
