"""The cache's statistics on their way to vLLM's log and its Prometheus endpoint."""

from collections.abc import Iterator
from typing import Any

from vllm.distributed.kv_transfer.kv_connector.v1.metrics import (
    KVConnectorPromMetrics,
    KVConnectorStats,
)

from kvtier import Stats, Tier

GAUGES = {
    "in_service": "1 while the tier is on and not resting after failures",
    "capacity_blocks": "Blocks that the tier can hold",
    "used_blocks": "Blocks that the tier holds",
    "cached_blocks": "Blocks in any tier, each counted once",
    "locked_blocks": "Blocks held by a request or a transfer",
    "pending_blocks": "Copies that are on their way",
    "dirty_blocks": "Blocks owed to the SSD",
    "leases": "Requests that hold blocks",
    "transfers": "Transfers in flight",
    "index_bytes": "Memory of the index",
}
COUNTERS = {
    "requests": "Requests admitted",
    "request_tokens": "Their tokens",
    "hit_tokens": "Tokens found in the tier; gpu is vLLM's own cache",
    "read_blocks": "Blocks loaded or prefetched from the tier",
    "written_blocks": "Blocks that became ready in the tier",
    "evicted_blocks": "Blocks evicted from the tier",
    "failures": "Transfers that failed or timed out in the tier",
    "restored_blocks": "Blocks found on the SSD at the start",
    "checksum_failures": "Blocks that failed their checksum",
    "timeouts": "Transfers that passed their deadline",
    "cancels": "Transfers that were cancelled",
    "dropped_stores": "Blocks that a full or failing tier did not take",
    "dropped_events": "KV events that found no room",
}
_TIERS = [tier.name.lower() for tier in Tier]


def _series(stats: Stats) -> Iterator[tuple[str, int]]:
    """Each figure as "name" or "name/tier"."""
    for name in GAUGES | COUNTERS:
        value = getattr(stats, name)
        if isinstance(value, int):
            yield name, value
        else:
            for tier, figure in zip(_TIERS, value, strict=True):
                if tier != "gpu" or name == "hit_tokens":
                    yield f"{name}/{tier}", figure


def _is_counter(series: str) -> bool:
    return series.partition("/")[0] in COUNTERS


class Report(KVConnectorStats):
    """What changed: a gauge's value, and a counter's increase, since any one of several front ends
    may get a report."""

    data: dict[str, int]

    def reset(self) -> None:
        self.data = {}

    def is_empty(self) -> bool:
        return not self.data

    def aggregate(self, other: "Report") -> "Report":
        data = dict(self.data)
        for series, value in other.data.items():
            data[series] = value + (data.get(series, 0) if _is_counter(series) else 0)
        return Report(data)

    def reduce(self) -> dict[str, int]:
        return {name: value for name, value in self.data.items() if value and _is_counter(name)}


class Reporter:
    def __init__(self) -> None:
        self._last: dict[str, int] = {}

    def report(self, stats: Stats) -> Report:
        last, self._last = self._last, dict(_series(stats))
        return Report(
            {
                series: value - (last.get(series, 0) if _is_counter(series) else 0)
                for series, value in self._last.items()
                if value != last.get(series)
            }
        )


class Prometheus(KVConnectorPromMetrics):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._metrics: dict[str, Any] = {}
        for name, text in (GAUGES | COUNTERS).items():
            labels = self._labelnames + ([] if Stats.__annotations__[name] is int else ["tier"])
            common = {"name": f"vllm:kvtier_{name}", "documentation": text, "labelnames": labels}
            self._metrics[name] = (
                self._counter_cls(**common)
                if name in COUNTERS
                else self._gauge_cls(**common, multiprocess_mode="mostrecent")
            )

    def observe(self, transfer_stats_data: dict[str, int], engine_idx: int = 0) -> None:
        for series, value in transfer_stats_data.items():
            name, *tier = series.split("/")
            metric = self._metrics[name].labels(*self.per_engine_labelvalues[engine_idx], *tier)
            (metric.inc if name in COUNTERS else metric.set)(value)
