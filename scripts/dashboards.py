"""Writes deploy/grafana/dashboards with Grafana's own models. With --check, fails if the files are out of date."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as model

FOLDER = Path(__file__).parent.parent / "deploy" / "grafana" / "dashboards"
SOURCE = model.DataSourceRef(type_val="prometheus", uid="prometheus")
PAIR = "{{source}} → {{target}} ({{method}})"
MIGRATION = "slotwise_node_migration"


@dataclass
class Panel:
    title: str
    unit: str
    queries: dict[str, str] = field(default_factory=dict)
    """By legend."""

    def targets(self, *, is_instant: bool) -> list[prometheus.Dataquery]:
        queries = [
            prometheus.Dataquery().expr(expr).legend_format(legend).ref_id(chr(ord("A") + place))
            for place, (legend, expr) in enumerate(self.queries.items())
        ]
        return [query.instant() if is_instant else query.range() for query in queries]

    def graph(self, span: int = 8) -> timeseries.Panel:
        legend = common.VizLegendOptions().show_legend(True).display_mode(kinds.LegendDisplayMode.LIST)
        panel = timeseries.Panel().title(self.title).datasource(SOURCE).unit(self.unit).min(0)
        for target in self.targets(is_instant=False):
            panel.with_target(target)
        return (
            panel.legend(legend.placement(kinds.LegendPlacement.BOTTOM)).fill_opacity(10).span(span).height(8)
        )

    def figure(self, span: int = 4, red_from: float | None = None) -> stat.Panel:
        panel = stat.Panel().title(self.title).datasource(SOURCE).unit(self.unit).no_value("none")
        for target in self.targets(is_instant=True):
            panel.with_target(target)
        return panel.thresholds(colours(red_from)).span(span).height(4)

    def bars(self) -> bargauge.Panel:
        panel = bargauge.Panel().title(self.title).datasource(SOURCE).unit(self.unit).min(0).max(1)
        for target in self.targets(is_instant=True):
            panel.with_target(target)
        panel.no_value("Nothing has moved in the last ten minutes").thresholds(colours(None))
        return (
            panel.orientation(kinds.VizOrientation.HORIZONTAL)
            .display_name("${__series.name}")
            .span(16)
            .height(7)
        )


def colours(red_from: float | None) -> dashboard.ThresholdsConfig:
    steps = [model.Threshold(value=None, color="green")]
    steps += [] if red_from is None else [model.Threshold(value=red_from, color="red")]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)


def rate(metric: str) -> str:
    return f"rate(slotwise_{metric}[$__rate_interval])"


def quantile(share: float, histogram: str) -> str:
    return f"histogram_quantile({share}, sum by (le) ({rate(histogram + '_bucket')}))"


def by_shard(expr: str, role: str = ".+") -> str:
    return f'sum by (shard) ({expr} * on (instance) group_left (shard) slotwise_node_info{{role=~"{role}"}})'


def board(title: str) -> dashboard.Dashboard:
    page = dashboard.Dashboard(title).uid(f"slotwise-{title.lower()}").tags(["slotwise"])
    return page.refresh("5s").time("now-5m", "now").tooltip(model.DashboardCursorSync.CROSSHAIR)


def migrations() -> dashboard.Dashboard:
    speed = f"clamp_min(deriv({MIGRATION}_keys_done[15s]), 0)"
    latency = "proxy_request_duration_seconds"
    failures = "round(sum(increase(slotwise_proxy_failures_total[$__range])))"
    failed = 'round(sum(increase(slotwise_node_migrations_total{outcome="failed"}[$__range])))'
    share_done = f"{MIGRATION}_keys_done / clamp_min({MIGRATION}_keys_done + {MIGRATION}_keys_left, 1)"
    time_left = f"max({MIGRATION}_keys_left / ({speed} > 0) and {MIGRATION}_active == 1)"
    retried = rate("proxy_retried_request_duration_seconds_sum")
    panels = [
        Panel(
            "Slots moving", "short", {"": f"sum({MIGRATION}_slots * {MIGRATION}_active) or vector(0)"}
        ).figure(),
        Panel("Keys to go", "short", {"": f"sum({MIGRATION}_keys_left * {MIGRATION}_active)"}).figure(),
        Panel("Time to go", "s", {"": time_left}).figure(),
        Panel("Longest write pause", "s", {"": f"max({MIGRATION}_pause_seconds)"}).figure(red_from=0.1),
        Panel("Errors that clients saw", "short", {"": failures}).figure(red_from=1),
        Panel("Failed migrations", "short", {"": failed}).figure(red_from=1),
        Panel("Share of the keys moved", "percentunit", {PAIR: share_done}).bars(),
        Panel("Outcomes", "short", {PAIR + ": {{outcome}}": f"{MIGRATION}_outcome"})
        .figure(span=8)
        .text_mode(kinds.BigValueTextMode.NAME)
        .height(7),
        Panel("Keys a second", "short", {PAIR: speed}).graph(),
        Panel(
            "Bytes",
            "bytes",
            {"sent": f"sum({MIGRATION}_bytes_done)", "to go": f"sum({MIGRATION}_bytes_left)"},
        ).graph(),
        Panel(
            "Slots of each shard", "short", {"{{shard}}": by_shard('slotwise_node_slots{state="owned"}')}
        ).graph(),
    ]
    noticed = [
        Panel(
            "Latency at the proxy", "s", {"p50": quantile(0.5, latency), "p99": quantile(0.99, latency)}
        ).graph(),
        Panel(
            "Redirects hidden from clients",
            "ops",
            {"{{kind}}": f"sum by (kind) ({rate('proxy_redirects_total')})"},
        ).graph(),
        Panel("Time spent on retried requests, each second", "s", {"all proxies": f"sum({retried})"}).graph(),
    ]
    return fill(board("Migrations"), {"What is moving": panels, "Did clients notice?": noticed})


def cluster() -> dashboard.Dashboard:
    latency = "proxy_request_duration_seconds"
    run_time = f"{rate('node_command_duration_seconds_bucket')} * on (instance) group_left (shard) slotwise_node_info"
    health = [
        Panel("Nodes up", "short", {"": "count(slotwise_node_info)"}).figure(),
        Panel("Nodes failed", "short", {"": 'max(slotwise_node_members{state="failed"})'}).figure(red_from=1),
        Panel(
            "Slots without an owner", "short", {"": 'max(slotwise_proxy_slots{state="unassigned"})'}
        ).figure(red_from=1),
        Panel(
            "Failovers", "short", {"": "round(sum(increase(slotwise_node_failovers_total[$__range])))"}
        ).figure(),
        Panel("Disks failing", "short", {"": "sum(slotwise_node_persistence_failing)"}).figure(red_from=1),
        Panel("Clients", "short", {"": "sum(slotwise_proxy_connections)"}).figure(),
    ]
    errors = {
        "{{cause}}": f"sum by (cause) ({rate('proxy_failures_total')})",
        "from nodes": f"sum({rate('proxy_node_errors_total')})",
        "denied": f"sum({rate('proxy_access_denials_total')})",
    }
    proxies = [
        Panel(
            "Commands", "ops", {"{{command}}": f"topk(8, sum by (command) ({rate('proxy_commands_total')}))"}
        ).graph(),
        Panel(
            "Latency", "s", {f"p{share * 100:g}": quantile(share, latency) for share in (0.5, 0.99, 0.999)}
        ).graph(),
        Panel("Errors", "ops", errors).graph(),
    ]
    shards = [
        Panel("Commands", "ops", {"{{shard}}": by_shard(rate("node_commands_total"), "primary")}).graph(),
        Panel(
            "p99 of the time to run a command",
            "s",
            {"{{shard}}": f"histogram_quantile(0.99, sum by (shard, le) ({run_time}))"},
        ).graph(),
        Panel("Keys", "short", {"{{shard}}": by_shard("slotwise_node_keys", "primary")}).graph(),
        Panel(
            "Memory", "bytes", {"{{shard}}": by_shard("slotwise_node_memory_used_bytes", "primary")}
        ).graph(),
        Panel("Evictions", "ops", {"{{shard}}": by_shard(rate("node_keys_evicted_total"))}).graph(),
        Panel("Log size", "bytes", {"{{shard}}": by_shard("slotwise_node_log_bytes", "primary")}).graph(),
        Panel("Replica lag", "bytes", {"{{replica}}": "slotwise_node_replica_lag_bytes"}).graph(12),
        Panel(
            "Nodes that the proxies reach", "short", {"{{node}}": "min by (node) (slotwise_proxy_backend_up)"}
        ).graph(12),
    ]
    waits = "node_cross_slot_lock_wait_seconds"
    recovered = (
        "round(sum by (outcome) (increase(slotwise_node_cross_slot_recoveries_total[$__rate_interval])))"
    )
    transactions = [
        Panel(
            "Transactions",
            "ops",
            {"{{outcome}}": f"sum by (outcome) ({rate('node_cross_slot_transactions_total')})"},
        ).graph(),
        Panel(
            "Lock waits",
            "s",
            {
                "mean": f"sum({rate(waits + '_sum')}) / clamp_min(sum({rate(waits + '_count')}), 1e-9)",
                "p99": quantile(0.99, waits),
            },
        ).graph(),
        Panel(
            "Recoveries",
            "short",
            {"{{outcome}}": recovered, "intents": 'sum(slotwise_node_cross_slot_records{kind="intent"})'},
        ).graph(),
    ]
    rows: dict[str, Sequence[Builder[model.Panel]]] = {
        "Health": health,
        "Proxies": proxies,
        "Shards": shards,
        "Across slots": transactions,
    }
    return fill(board("Cluster"), rows)


def fill(
    page: dashboard.Dashboard, rows: Mapping[str, Sequence[Builder[model.Panel]]]
) -> dashboard.Dashboard:
    for title, panels in rows.items():
        page.with_row(dashboard.Row(title))
        for panel in panels:
            page.with_panel(panel)
    return page


def main() -> None:
    for name, page in {"migrations": migrations(), "cluster": cluster()}.items():
        path, text = (
            FOLDER / f"{name}.json",
            JSONEncoder(sort_keys=True, indent=1).encode(page.build()) + "\n",
        )
        if "--check" not in sys.argv:
            path.write_text(text)
        elif json.loads(path.read_text()) != json.loads(text):
            sys.exit(f"{path} is out of date; run scripts/dashboards.py")


main()
