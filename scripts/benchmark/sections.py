"""The servers and the loads of each table of CPU time."""

from dataclasses import replace
from pathlib import Path

from .client import Client
from .lab import KINDS, MEASURED_CORE, OTHER_CORE, Lab, Server, attach_replica, form_cluster
from .throughput import COMMANDS, LARGE, PLAIN, SCRIPT, WRITES, begin_table, compare, many, prepare


def nodes(lab: Lab, flags: str = "") -> list[Server]:
    return [form_cluster([lab.node(kind, MEASURED_CORE, flags)])[0] for kind in KINDS]


def proxies(lab: Lab, predixy: Path | None) -> list[Server]:
    cluster = lab.valkey_cluster()
    peers = [*([lab.predixy(predixy, cluster)] if predixy else []), lab.envoy(cluster), lab.twemproxy()]
    return [lab.slotwise_proxy(cluster), *peers]


def node(rounds: int) -> None:
    with Lab() as lab:
        begin_table("node")
        compare(nodes(lab), PLAIN, rounds)


def proxy(rounds: int, predixy: Path | None) -> None:
    with Lab() as lab:
        begin_table("proxy")
        compare(proxies(lab, predixy), PLAIN, rounds)


def node_loads(rounds: int) -> None:
    begin_table("node")
    with Lab() as lab:
        servers = nodes(lab)
        for server in servers:
            prepare(server, "{t}")
            Client(server.port).call("SCRIPT", "LOAD", SCRIPT)
        compare(servers, [many("{t}"), *COMMANDS, *LARGE], rounds)
    with Lab() as lab:
        # Valkey would rewrite its log in a child process, whose time is not counted.
        servers = nodes(lab, "--appendonly yes --auto-aof-rewrite-percentage 0")
        compare(servers, [replace(WRITES, title="`SET` with the log on")], rounds)
    with Lab() as lab:
        servers = nodes(lab)
        for server in servers:
            attach_replica(lab.node(server.name, OTHER_CORE), server, [server])
        compare(servers, [replace(WRITES, title="`SET` with a replica")], rounds)


def proxy_loads(rounds: int, predixy: Path | None) -> None:
    with Lab() as lab:
        begin_table("proxy")
        servers = proxies(lab, predixy)
        for server in servers:
            prepare(server, "")
        compare(servers, [many(""), *LARGE], rounds)
