"""The command line of scripts/bench."""

import argparse
import os
import signal
import sys

from . import complexity, failover, migration, throughput
from .lab import Lab

SECTIONS = ("node", "proxy", "complexity", "failover", "migration")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description="Measures Slotwise beside its peers.")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: node proxy)")
    parser.add_argument("--rounds", type=int, default=5, help="interleaved rounds; medians are printed")
    options = parser.parse_args()
    sections: list[str] = options.sections or ["node", "proxy"]
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    if options.rounds < 1:
        parser.error("--rounds has to be at least 1")
    if len(os.sched_getaffinity(0)) < 2:
        parser.error("two cores are needed: one for the measured process, and one for everything else")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    for section in sections:
        with Lab() as lab:
            if section == "node":
                throughput.compare("node", [lab.slotwise_node(), lab.valkey_node()], options.rounds)
            elif section == "proxy":
                cluster = lab.valkey_cluster()
                proxies = [lab.slotwise_proxy(cluster), lab.envoy(cluster), lab.twemproxy()]
                throughput.compare("proxy", proxies, options.rounds)
            elif section == "failover":
                failover.compare(options.rounds)
            elif section == "migration":
                migration.compare(options.rounds)
            else:
                complexity.compare(lab.slotwise_node(), lab.valkey_node())


main()
