"""Compares no cache, kvtier and LMCache behind `vllm serve` on the CPU, on 4,000-token prompts.

The servers run side by side and take turns, with vLLM's own prefix cache off. One more has only
that cache: its hits copy nothing, so no connector can be faster. The model is tiny and LMCache
uses its CPU fallbacks, so the figures say nothing about a GPU.
"""

import argparse
import contextlib
import os
import statistics
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

import loopback
from server import Server, cached_tokens, serving
from support import ENGINE, prompt, transfer_config
from tiny_models import make_model

PROMPT_TOKENS, BLOCK_TOKENS, HOST_GIB = 4000, 128, 2
BATCH, GENERATED = 4, 32
HIT_TOKENS = PROMPT_TOKENS // BLOCK_TOKENS * BLOCK_TOKENS
# Lets a server's stores and idle spinning end before the next one's turn.
PAUSE_S = 1.2


def start_servers(stack: contextlib.ExitStack, work: Path, lmcache_site: str) -> dict[str, Server]:
    model = str(make_model("bench", work / "model"))
    common = ENGINE | {
        "block_size": BLOCK_TOKENS,
        "max_model_len": 4096,
        "kv_cache_memory_bytes": 256 << 20,
        "enable_prefix_caching": False,
    }

    def start(name: str, options: dict, **environment: str) -> Server:
        print(f"starting vLLM with {name}", file=sys.stderr)
        log = work / f"{name}.log"
        return stack.enter_context(serving(model, log, common | options, **environment))

    ours = transfer_config(host=f"{HOST_GIB}GiB")
    servers = {
        "no cache": start("no cache", {}),
        "own cache": start("own cache", {"enable_prefix_caching": True}),
        "kvtier": start("kvtier", {"kv_transfer_config": ours}),
    }
    if not lmcache_site:
        print("LMCache is left out: no --lmcache-site")
        return servers
    path, port = f"{os.environ.get('PYTHONPATH', '')}:{lmcache_site}", loopback.free_port()
    # Its metrics would listen on every interface. Equal chunks give both caches equal hits.
    command = [sys.executable, "-m", "lmcache.v1.multiprocess.server", "--host", "127.0.0.1"]
    command += ["--port", port, "--disable-observability", "--disable-metrics"]
    command += ["--l1-size-gb", HOST_GIB, "--no-l1-use-lazy", "--eviction-policy", "LRU"]
    command += ["--chunk-size", BLOCK_TOKENS]
    log = work / "lmcache-server.log"
    stack.enter_context(
        loopback.running(command, log, lambda: loopback.listens(port), PYTHONPATH=path)
    )
    transfer = transfer_config(**{"lmcache.mp.host": "tcp://127.0.0.1", "lmcache.mp.port": port})
    # Through shared memory, as on a GPU; its default on the CPU pickles the blocks.
    transfer["kv_connector_extra_config"]["lmcache.mp.mp_transfer_mode"] = "lmcache_driven"
    transfer["kv_connector"] = "LMCacheMPConnector"
    transfer["kv_connector_module_path"] = "lmcache.integration.vllm.lmcache_mp_connector"
    return servers | {
        "LMCache": start("LMCache", {"kv_transfer_config": transfer}, PYTHONPATH=path)
    }


def timed(server: Server, tokens: list, max_tokens: int, cached: int) -> tuple[float, list]:
    start = time.perf_counter()
    completion = server.complete(tokens, max_tokens, return_token_ids=True)
    elapsed = time.perf_counter() - start
    if cached_tokens(completion) != cached:
        raise SystemExit(f"{cached_tokens(completion)} tokens were cached, not {cached}")
    return elapsed, [choice["token_ids"] for choice in completion["choices"]]


def measure(servers: dict[str, Server], rounds: int) -> tuple[dict, dict]:
    """Seconds to the first token of a repeated prompt, and for a batch of new ones."""
    repeated, fresh = ({name: [] for name in servers} for _ in range(2))
    order = deque(servers)
    for number in range(rounds + 1):
        order.rotate()
        batch = [prompt((number, index), PROMPT_TOKENS) for index in range(BATCH)]
        for name in order:
            elapsed, outputs = timed(servers[name], batch, GENERATED, 0)
            fresh[name].append(elapsed)
            time.sleep(PAUSE_S)
            times = []
            for tokens, output in zip(batch, outputs, strict=True):
                elapsed, first = timed(
                    servers[name], tokens, 1, 0 if name == "no cache" else HIT_TOKENS
                )
                if first != [output[:1]]:
                    raise SystemExit(f"{name} gave another first token for a repeated prompt")
                times.append(elapsed)
            repeated[name].append(statistics.median(times))
            time.sleep(PAUSE_S)
    # The first round warms up.
    return tuple({name: row[1:] for name, row in table.items()} for table in (repeated, fresh))


def ratio(title: str, above: list[float], below: list[float], note: str) -> None:
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    spread = f"{min(ratios):.3f} to {max(ratios):.3f}"
    print(f"{title:<42}{statistics.median(ratios):.3f}  ({spread}; {note})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--lmcache-site", default="", help="a directory with LMCache installed")
    arguments = parser.parse_args()
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    with contextlib.ExitStack() as stack:
        work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        repeated, fresh = measure(
            start_servers(stack, work, arguments.lmcache_site), arguments.rounds
        )

    print(f"medians of {arguments.rounds} rounds")
    print(f"{'':<10}{'first token, repeated':>24}{'tokens/s, no hits':>20}")
    for name in repeated:
        rate = BATCH * (PROMPT_TOKENS + GENERATED) / statistics.median(fresh[name])
        print(f"{name:<10}{statistics.median(repeated[name]) * 1e3:>21.1f} ms{rate:>20.0f}")
    ratio(
        "first token, kvtier / recomputing",
        repeated["kvtier"],
        repeated["no cache"],
        "target <= 0.2",
    )
    if "LMCache" in repeated:
        ratio(
            "first token, kvtier / LMCache",
            repeated["kvtier"],
            repeated["LMCache"],
            "target <= 0.5",
        )
        ratio(
            "first token, own cache / LMCache",
            repeated["own cache"],
            repeated["LMCache"],
            "the floor",
        )
    ratio("throughput, kvtier / no cache", fresh["no cache"], fresh["kvtier"], "target >= 0.97")


if __name__ == "__main__":
    main()
