"""The command line of scripts/bench."""

import argparse
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

from . import capacity, complexity, failover, migration, sections, sharing, transactions
from .lab import Lab


def compare_complexity() -> None:
    with Lab() as lab:
        complexity.compare(*sections.nodes(lab))


def main() -> None:
    tables: dict[str, Callable[[], None]] = {
        "node": lambda: sections.node(options.rounds),
        "proxy": lambda: sections.proxy(options.rounds, options.predixy),
        "node-loads": lambda: sections.node_loads(options.rounds),
        "proxy-loads": lambda: sections.proxy_loads(options.rounds, options.predixy),
        "transactions": lambda: transactions.compare(options.rounds),
        "memory": capacity.memory,
        "scale": lambda: capacity.scale(options.rounds),
        "sharing": lambda: sharing.compare(options.rounds),
        "snapshot": lambda: capacity.snapshot(options.rounds),
        "complexity": compare_complexity,
        "failover": lambda: failover.compare(options.rounds),
        "migration": lambda: migration.compare(options.rounds),
    }
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Measures Slotwise beside its peers.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(tables)} (default: node proxy)")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved rounds; medians are printed")
    parser.add_argument(
        "--predixy", type=lambda path: Path(path).resolve(), help="a Predixy program to measure too"
    )
    options: argparse.Namespace = parser.parse_args()
    chosen: list[str] = options.sections or ["node", "proxy"]
    if unknown := set(chosen) - set(tables):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    if options.rounds < 1:
        parser.error("--rounds has to be at least 1")
    if options.predixy and not options.predixy.is_file():
        parser.error(f"there is no program {options.predixy}")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("two cores are needed: one for the measured process, and one for everything else")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    for section in chosen:
        tables[section]()


main()
