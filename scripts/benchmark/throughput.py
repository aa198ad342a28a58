"""CPU time per request and requests a second, under redis-benchmark."""

import csv
import subprocess
from dataclasses import dataclass
from statistics import median

from .lab import Server

CLIENTS = 50
KEYS = 100_000
VALUE_BYTES = 64
# Of each of SET and GET, by pipeline depth.
REQUESTS = {1: 100_000, 32: 1_000_000}


@dataclass
class Sample:
    cpu_micros: float
    per_second: float
    p99_millis: float


def measure(server: Server, depth: int) -> Sample:
    """redis-benchmark ends with a failure on the first error reply, so errors cannot pass for speed."""
    load = f"-t set,get -c {CLIENTS} -r {KEYS} -d {VALUE_BYTES} -P {depth} -n {REQUESTS[depth]}"
    command = f"redis-benchmark -h 127.0.0.1 -p {server.port} --csv {load}"
    before = server.cpu_seconds()
    output = subprocess.run(command.split(), capture_output=True, text=True, check=True, timeout=600).stdout
    cpu = server.cpu_seconds() - before
    rows = list(csv.DictReader(output.splitlines()))
    requests = len(rows) * REQUESTS[depth]
    seconds = sum(REQUESTS[depth] / float(row["rps"]) for row in rows)
    return Sample(cpu / requests * 1e6, requests / seconds, max(float(row["p99_latency_ms"]) for row in rows))


def compare(title: str, servers: list[Server], rounds: int) -> None:
    """The first server is Slotwise. Rounds are interleaved, so that drift hits all alike."""
    for server in servers:
        measure(server, 32)
    print(f"\n| {title} | depth | CPU µs/request | times Slotwise's | requests/s | p99 ms |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for depth in REQUESTS:
        by_round = [[measure(server, depth) for server in servers] for _ in range(rounds)]
        ours = median(samples[0].cpu_micros for samples in by_round)
        for server, samples in zip(servers, zip(*by_round, strict=True), strict=True):
            cpu = median(sample.cpu_micros for sample in samples)
            rate = median(sample.per_second for sample in samples)
            p99 = median(sample.p99_millis for sample in samples)
            print(
                f"| {server.name} | {depth} | {cpu:.2f} | {cpu / ours:.2f} | {rate:,.0f} | {p99:.2f} |",
                flush=True,
            )
