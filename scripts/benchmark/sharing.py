"""Whether two workers of one process slow each other down, as a cache line that both write would make them."""

import socket
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from statistics import median

from .client import encode
from .lab import MEASURED_CORE, SLOTS, Lab, Server, form_cluster, slot_of
from .throughput import VALUE

PAIRS = 1000
BATCHES = 500
REPLY_BYTES = PAIRS * len(f"+OK\r\n${len(VALUE)}\r\n{VALUE}\r\n")


def keys_in(half: int) -> list[str]:
    keys = (f"key:{number:012}" for number in range(4 * PAIRS))
    return list(islice((key for key in keys if slot_of(key) * 2 // SLOTS == half), PAIRS))


def drive(connection: socket.socket, keys: list[str]) -> None:
    """It costs next to nothing, which leaves both cores to the workers."""
    batch = b"".join(encode(("SET", key, VALUE)) + encode(("GET", key)) for key in keys)
    with connection, connection.makefile("rb") as replies:
        connection.sendall(batch)
        for left in reversed(range(BATCHES)):
            connection.sendall(batch if left else b"")
            if b"-" in (received := replies.read(REPLY_BYTES)) or len(received) < REPLY_BYTES:
                raise RuntimeError(f"unexpected replies: {received[:200]!r}")


def cpu_micros(servers: list[Server], keys: list[list[str]]) -> float:
    """Connections are dealt to workers in turn, so the two clients of one process get one each."""
    connections = [socket.create_connection(("127.0.0.1", server.port)) for server in servers]
    processes = {server.pid: server for server in servers}.values()
    before = sum(server.cpu_seconds() for server in processes)
    with ThreadPoolExecutor() as pool:
        list(pool.map(drive, connections, keys))
    return (sum(server.cpu_seconds() for server in processes) - before) / (4 * PAIRS * BATCHES) * 1e6


def compare(rounds: int) -> None:
    print("\n| two clients at once | CPU µs/request | times two processes' |\n| --- | ---: | ---: |")
    with Lab() as lab:
        nodes = [form_cluster([lab.slotwise(MEASURED_CORE, threads=threads)]) for threads in (1, 1, 2)]
        proxies = [lab.slotwise_proxy(nodes[2], threads) for threads in (1, 1, 2)]
        for title, servers in ("nodes", [node for (node,) in nodes]), ("proxies", proxies):
            for server in servers:
                server.unpin()
            apart, same = [keys_in(0), keys_in(1)], [keys_in(0)[:1] * PAIRS] * 2
            cases = {f"Two {title} with one worker each": (servers[:2], apart)}
            cases["One with two workers"] = ([servers[2]] * 2, apart)
            if title == "nodes":
                cases["The same, both on one key"] = ([servers[2]] * 2, same)
            by_round = [[cpu_micros(*case) for case in cases.values()] for _ in range(rounds)]
            medians = [median(samples) for samples in zip(*by_round, strict=True)]
            for case, cpu in zip(cases, medians, strict=True):
                print(f"| {case} | {cpu:.2f} | {cpu / medians[0]:.2f} |", flush=True)
