"""KV events and metrics, as routers and Prometheus get them."""

import msgspec
import prometheus_client
import pytest
from rig import BLOCK, FULL, SLOT_BYTES, WINDOW
from support import prompt, ssd
from vllm.config import KVEventsConfig
from vllm.lora.request import LoRARequest

from kvtier.vllm import KVTierConnector


@pytest.fixture
def publishing(start):
    """A Rig whose `events` are what vLLM publishes, decoded without its classes."""

    def enable(config):
        config.kv_events_config = KVEventsConfig(enable_kv_cache_events=True, publisher="null")

    def started(*arguments, **options):
        rig = start(*arguments, change=enable, **options)
        rig.events = []
        rig.scheduler.kv_event_publisher.publish = lambda batch: rig.events.extend(
            msgspec.msgpack.decode(msgspec.msgpack.encode(batch))[1]
        )
        return rig

    return started


def blocks(events, kind, medium, group=0):
    """The events taken apart: (hash, parent, tokens, extra keys, adapter) for each block."""
    found = []
    for event in events:
        if (event["type"], event.get("medium"), event.get("group_idx")) != (kind, medium, group):
            continue
        parents = [event.get("parent_block_hash"), *event["block_hashes"]]
        for at, block_hash in enumerate(event["block_hashes"]):
            tokens = event.get("token_ids", [])[at * BLOCK : (at + 1) * BLOCK]
            extra_keys = event["extra_keys"][at] if "extra_keys" in event else None
            found.append((block_hash, parents[at], tokens, extra_keys, event.get("lora_name")))
    return found


@pytest.mark.parametrize("short_hashes", ["1", "0"])
def test_each_tier_announces_what_vllm_announced(publishing, tmp_path, monkeypatch, short_hashes):
    monkeypatch.setenv("VLLM_KV_EVENTS_USE_INT_BLOCK_HASHES", short_hashes)
    rig = publishing(host=12 * SLOT_BYTES, policy="lru", **ssd(tmp_path))
    adapter = LoRARequest("adapter", 1, "/adapters/a")
    rig.serve(prompt(1, 180), 20, cache_salt="salt", lora_request=adapter)
    own = blocks(rig.events, "BlockStored", "GPU")
    assert len(own) == 12
    assert blocks(rig.events, "BlockStored", "CPU") == own
    assert blocks(rig.events, "BlockStored", "STORAGE") == own

    rig.serve(prompt(2, 200))
    removed = blocks(rig.events, "BlockRemoved", "CPU")
    assert {block[0] for block in removed} == {block[0] for block in own}
    assert not blocks(rig.events, "BlockRemoved", "STORAGE")


def test_events_name_their_group(publishing):
    rig = publishing((WINDOW, FULL))
    rig.serve(prompt(1, 100))
    ours = [event for event in rig.events if event.get("medium") == "CPU"]
    assert {
        (event["group_idx"], event["kv_cache_spec_kind"], event.get("kv_cache_spec_sliding_window"))
        for event in ours
    } == {(0, "sliding_window", 40), (1, "full_attention", None)}
    assert blocks(ours, "BlockStored", "CPU", 1) == blocks(rig.events, "BlockStored", "GPU", 1)


def test_a_reset_is_announced_and_later_hashes_are_still_vllms(publishing):
    rig = publishing()
    rig.serve(prompt(1, 100))
    rig.events.clear()
    rig.connector.reset_cache()
    rig.settle()
    assert rig.events == [{"type": "AllBlocksCleared"}]
    rig.serve(prompt(1, 100))
    assert len(own := blocks(rig.events, "BlockStored", "GPU")) == 6
    assert blocks(rig.events, "BlockStored", "CPU") == own


def test_prometheus_follows_the_cache(start, tmp_path):
    rig, registry = start(**ssd(tmp_path)), prometheus_client.CollectorRegistry()
    kinds = prometheus_client.Gauge, prometheus_client.Counter, prometheus_client.Histogram
    makers = {kind: lambda kind=kind, **named: kind(registry=registry, **named) for kind in kinds}
    metrics = KVTierConnector.build_prom_metrics(rig.config, makers, ["engine"], {0: ["0"]})
    for seed in 1, 2, 1, 1:
        rig.serve(prompt(seed, 100))
    total = KVTierConnector.build_kv_connector_stats()
    for report in filter(None, (stats.kv_connector_stats for stats in rig.stats)):
        metrics.observe(report)
        total = total.aggregate(KVTierConnector.build_kv_connector_stats(report))

    def value(name, **labels):
        return registry.get_sample_value(f"vllm:kvtier_{name}", {"engine": "0", **labels})

    assert value("hit_tokens_total", tier="host") == total.reduce()["hit_tokens/host"] == 192
    assert value("written_blocks_total", tier="ssd") == value("used_blocks", tier="host") == 12
    assert (value("requests_total"), value("request_tokens_total")) == (4, 400)
    assert value("leases") == value("transfers") == value("checksum_failures_total") == 0
    assert (value("in_service", tier="ssd"), value("in_service", tier="remote")) == (1, 0)
