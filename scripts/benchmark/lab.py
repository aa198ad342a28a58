"""Starts the servers under test, each on loopback and pinned to a core."""

import binascii
import json
import os
import random
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from .client import Client, wait_until

CORES = sorted(os.sched_getaffinity(0))
MEASURED_CORE, OTHER_CORE = CORES[0], CORES[-1]
KINDS = ("Slotwise", "Valkey")
SHARDS = 3
SLOTS = 16384
BUS_OFFSET = 10_000


@dataclass
class Server:
    name: str
    port: int
    pid: int

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, those that have ended too."""
        # Linux's id for the CPU clock of another process.
        return time.clock_gettime(~self.pid << 3 | 2)

    def resident_bytes(self) -> int:
        return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def unpin(self) -> None:
        for thread in Path(f"/proc/{self.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), CORES)


def slot_of(key: str) -> int:
    """For a key without a hash tag."""
    return binascii.crc_hqx(key.encode(), 0) % SLOTS


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


class Lab(ExitStack):
    """Ends every process that it started when it is left."""

    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="slotwise-bench-")))
        self.ports = iter(range(random.randrange(10_000, 11_500), 12_000))
        os.sched_setaffinity(0, {OTHER_CORE})

    def port(self) -> int:
        return next(port for port in self.ports if is_free(port) and is_free(port + BUS_OFFSET))

    def start(self, name: str, port: int, core: int, command: str, config: str = "") -> Server:
        folder = self.folder / str(port)
        folder.mkdir()
        (folder / "config.json").write_text(config)
        log = self.enter_context((folder / "log").open("w"))
        pinned = ["taskset", "-c", str(core), *command.split()]
        process = self.enter_context(subprocess.Popen(pinned, cwd=folder, stdout=log, stderr=log))
        self.callback(process.kill)
        wait_until(f"{name} to listen", lambda: process.poll() is not None or not is_free(port))
        if process.poll() is not None:
            raise RuntimeError(f"{name} did not start: {(folder / 'log').read_text()}")
        return Server(name, port, process.pid)

    def valkey(self, core: int, flags: str = "") -> Server:
        port = self.port()
        server = self.start("Valkey", port, core, f"valkey-server --bind 127.0.0.1 --port {port} {flags}")
        Client(port).call("CONFIG", "SET", "save", "")
        return server

    def slotwise(self, core: int, flags: str = "", threads: int = 1) -> Server:
        port = self.port()
        command = (
            f"slotwise node --port {port} --threads {threads} --metrics-port {self.port()} --save= {flags}"
        )
        return self.start("Slotwise", port, core, command)

    def node(self, kind: str, core: int, flags: str = "") -> Server:
        """A cluster node of one of KINDS."""
        if kind == "Slotwise":
            return self.slotwise(core, flags)
        return self.valkey(core, f"--cluster-enabled yes --repl-diskless-sync-delay 0 {flags}")

    def valkey_cluster(self) -> list[Server]:
        return form_cluster([self.valkey(OTHER_CORE, "--cluster-enabled yes") for _ in range(SHARDS)])

    def slotwise_proxy(self, cluster: list[Server], threads: int = 1) -> Server:
        port = self.port()
        flags = f"--port {port} --seed 127.0.0.1:{cluster[0].port} --threads {threads} --metrics-port {self.port()}"
        return serving(self.start("Slotwise", port, MEASURED_CORE, f"slotwise proxy {flags}"))

    def envoy(self, cluster: list[Server]) -> Server:
        port = self.port()
        types = "type.googleapis.com"
        proxy = {
            "@type": f"{types}/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy",
            "stat_prefix": "redis",
            "settings": {"op_timeout": "5s", "enable_redirection": True},
            "prefix_routes": {"catch_all_route": {"cluster": "shards"}},
        }
        listener = {
            "address": envoy_address(port),
            "filter_chains": [{"filters": [{"name": "redis", "typed_config": proxy}]}],
        }
        seeds = [{"lb_endpoints": [{"endpoint": {"address": envoy_address(cluster[0].port)}}]}]
        shards = {
            "name": "shards",
            "lb_policy": "CLUSTER_PROVIDED",
            "load_assignment": {"cluster_name": "shards", "endpoints": seeds},
            "cluster_type": {
                "name": "envoy.clusters.redis",
                "typed_config": {"@type": f"{types}/envoy.extensions.clusters.redis.v3.RedisClusterConfig"},
            },
        }
        config = json.dumps({"static_resources": {"listeners": [listener], "clusters": [shards]}})
        command = "envoy -c config.json --concurrency 1 --disable-hot-restart --log-level error"
        return serving(self.start("Envoy", port, MEASURED_CORE, command, config))

    def predixy(self, program: Path, cluster: list[Server]) -> Server:
        port = self.port()
        pool = f"MasterReadPriority 100\nServers {{\n+ 127.0.0.1:{cluster[0].port}\n}}"
        config = (
            f"Bind 127.0.0.1:{port}\nWorkerThreads 1\nLogInfoSample 0\nClusterServerPool {{\n{pool}\n}}\n"
        )
        return serving(self.start("Predixy", port, MEASURED_CORE, f"{program} config.json", config))

    def twemproxy(self) -> Server:
        """It knows nothing of clusters, so it shards over standalone servers."""
        port = self.port()
        servers = "".join(f"    - 127.0.0.1:{self.valkey(OTHER_CORE).port}:1\n" for _ in range(SHARDS))
        config = f"pool:\n  listen: 127.0.0.1:{port}\n  redis: true\n  servers:\n{servers}"
        command = f"nutcracker -c config.json --stats-addr 127.0.0.1 --stats-port {self.port()}"
        return serving(self.start("twemproxy", port, MEASURED_CORE, command, config))


def envoy_address(port: int) -> dict[str, object]:
    return {"socket_address": {"address": "127.0.0.1", "port_value": port}}


def form_cluster(nodes: list[Server]) -> list[Server]:
    for index, node in enumerate(nodes):
        client = Client(node.port)
        first, end = index * SLOTS // len(nodes), (index + 1) * SLOTS // len(nodes)
        client.call("CLUSTER", "ADDSLOTSRANGE", first, end - 1)
        if index > 0:
            client.call("CLUSTER", "MEET", "127.0.0.1", nodes[0].port)
    wait_until_up(nodes)
    return nodes


def wait_until_up(nodes: list[Server]) -> None:
    wait_until(
        "the cluster", lambda: all(b"state:ok" in Client(n.port).call("CLUSTER", "INFO") for n in nodes)
    )


def attach_replica(replica: Server, primary: Server, cluster: list[Server]) -> None:
    client, primary_id = Client(replica.port), Client(primary.port).call("CLUSTER", "MYID").decode()
    client.pipeline(("CLUSTER", "MEET", "127.0.0.1", node.port) for node in cluster)
    wait_until("a replica to know its primary", lambda: client.call("CLUSTER", "REPLICATE", primary_id))
    wait_until("a replica to be in step", lambda: b"connected" in client.call("ROLE"))
    role = f"slave {primary_id}".encode()
    wait_until(
        "a replica to be known", lambda: all(role in Client(n.port).call("CLUSTER", "NODES") for n in cluster)
    )


def serving(proxy: Server) -> Server:
    wait_until(f"{proxy.name} to serve", lambda: Client(proxy.port).pipeline(("GET", key) for key in "abc"))
    return proxy
