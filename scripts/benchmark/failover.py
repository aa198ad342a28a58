"""How long writes through the proxy stop when a primary dies."""

import os
import signal
import time
from statistics import median

from .client import Client, wait_until
from .lab import KINDS, OTHER_CORE, SHARDS, Lab, attach_replica, form_cluster

NODE_TIMEOUT_MILLIS = 1500
KEY_OF_FIRST_SHARD = "b"


def measure(kind: str) -> float:
    with Lab() as lab:
        flags = f"--cluster-node-timeout {NODE_TIMEOUT_MILLIS}"
        primaries = form_cluster([lab.node(kind, OTHER_CORE, flags) for _ in range(SHARDS)])
        for primary in primaries:
            attach_replica(lab.node(kind, OTHER_CORE, flags), primary, primaries)
        client = Client(lab.slotwise_proxy(primaries).port)
        wait_until(
            "a replicated write",
            lambda: client.pipeline([("INCR", KEY_OF_FIRST_SHARD), ("WAIT", 1, 1000)])[1] == b"1",
        )
        os.kill(primaries[0].pid, signal.SIGKILL)
        died = time.monotonic()
        wait_until("a write", lambda: client.call("INCR", KEY_OF_FIRST_SHARD))
        return time.monotonic() - died


def compare(rounds: int) -> None:
    by_round = [[measure(kind) for kind in KINDS] for _ in range(rounds)]
    print("\n| nodes | median seconds without writes | longest |\n| --- | ---: | ---: |")
    for kind, seconds in zip(KINDS, zip(*by_round, strict=True), strict=True):
        print(f"| {kind} | {median(seconds):.2f} | {max(seconds):.2f} |", flush=True)
