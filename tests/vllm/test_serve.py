"""`vllm serve`, with its front end, scheduler and workers in separate processes."""

import json

import msgspec
import pytest
import zmq
from engine import started
from loopback import await_true
from server import cached_tokens, serving
from support import ENGINE, prompt, ssd, transfer_config

from kvtier import Tier


def options(settings, **more):
    return ENGINE | {"kv_transfer_config": transfer_config(**settings), **more}


def ask(server, tokens):
    """((tokens, logprobs), cached tokens), once the stores have ended."""
    completion = server.complete(tokens, 8, logprobs=3, return_token_ids=True)
    await_true(lambda: server.metric("vllm:kvtier_transfers") == 0, "the stores")
    (choice,) = completion["choices"]
    return (choice["token_ids"], choice["logprobs"]["top_logprobs"]), cached_tokens(completion)


def hit_in(server, tier, tokens):
    def hits():
        return server.metric("vllm:kvtier_hit_tokens_total", f'tier="{tier}"')

    await_true(lambda: json.loads(server.call("/reset_prefix_cache", {}))["success"], "the reset")
    before = hits()
    result = ask(server, tokens)
    assert hits() - before == result[1] > 0
    return result


def own_hit(server, tokens):
    assert ask(server, tokens)[1] == 0
    result = ask(server, tokens)
    assert result[1] == server.metric("vllm:kvtier_hit_tokens_total", 'tier="gpu"') == 384
    return result


def test_a_killed_server_serves_from_ssd_when_started_again(model, tmp_path):
    """Each process has its own random seed for Python's hashes."""
    endpoint, log = f"ipc://{tmp_path}/events", tmp_path / "vllm.log"
    events = {"enable_kv_cache_events": True, "publisher": "zmq", "endpoint": endpoint}
    arguments = options({"host": "64MiB", **ssd(tmp_path / "kv")}, kv_events_config=events)
    with zmq.Context() as context, context.socket(zmq.SUB) as router:
        router.connect(endpoint)
        router.subscribe(b"")
        with serving(model(), log, arguments) as server:
            own = own_hit(server, prompt(1, 400))
            assert hit_in(server, "host", prompt(1, 400)) == own
            assert server.metric("vllm:kvtier_written_blocks_total", 'tier="ssd"') == 12
            tokens = {"GPU": [], "CPU": [], "STORAGE": []}
            while len(tokens["STORAGE"]) < 384:
                assert router.poll(60_000)
                for event in msgspec.msgpack.decode(router.recv_multipart()[2])[1]:
                    if event["type"] == "BlockStored":
                        tokens[event["medium"]] += event["token_ids"]
            assert tokens["CPU"] == tokens["STORAGE"] == prompt(1, 384)
            server.kill()
    with serving(model(), log, arguments) as server:
        result = ask(server, prompt(1, 400))
        assert result == own
        assert server.metric("vllm:kvtier_hit_tokens_total", 'tier="ssd"') == 384
        assert server.metric("vllm:kvtier_restored_blocks_total") == 12


@pytest.mark.parametrize("parallelism", ["tensor_parallel_size", "pipeline_parallel_size"])
def test_two_ranks(model, tmp_path, parallelism):
    settings = {"host": "512tok", "policy": "lru", **ssd(tmp_path / "kv")}
    with serving(model(), tmp_path / "vllm.log", options(settings, **{parallelism: 2})) as server:
        own = own_hit(server, prompt(1, 400))
        assert hit_in(server, "host", prompt(1, 400)) == own
        ask(server, prompt(2, 600))
        assert hit_in(server, "ssd", prompt(1, 400)) == own
    assert len(list(tmp_path.glob("kv/kvtier-*"))) == 2


def test_two_instances_share_a_prefix_through_redis(model, tmp_path, redis):
    settings = {"host": "64MiB", "remote": redis.url}
    with (
        serving(model(), tmp_path / "vllm.log", options(settings)) as server,
        started(model(), settings) as engine,
    ):
        (tokens, logprobs), _ = own_hit(server, prompt(1, 400))
        result, cached = engine.generate(prompt(1, 400))
        assert cached == engine.cache.stats().hit_tokens[Tier.REMOTE] == 384
        assert result[0] == tokens
        assert [sorted(step.values()) for step in result[1]] == [
            sorted(step.values()) for step in logprobs
        ]

        engine.generate(prompt(2, 400))
        assert (
            hit_in(server, "remote", prompt(2, 400))[0][0] == engine.generate(prompt(2, 400))[0][0]
        )
