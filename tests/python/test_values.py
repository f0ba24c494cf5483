"""Keys, configs and regions."""

import dataclasses
import hashlib
import itertools
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import kvtier
from kvtier import Config, Error, Group, Status, Tier
from kvtier._native import ffi


def test_keys_are_the_same_in_every_process():
    code = (
        "import kvtier as k; print(k.keys_from_tokens(k.namespace(model='m'), range(40), 16).hex())"
    )
    here = kvtier.keys_from_tokens(kvtier.namespace(model="m"), np.arange(40, dtype="u4"), 16)
    assert len(here) == 2 * kvtier.KEY_BYTES
    for seed in "1", "2":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        there = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
        assert bytes.fromhex(there) == here


def test_keys_continue_from_a_parent():
    keys = kvtier.keys_from_tokens(kvtier.namespace(model="m"), range(48), 16)
    assert kvtier.keys_from_tokens(keys[:16], range(16, 48), 16) == keys[16:]
    assert kvtier.keys_from_tokens(keys[:16], [], 16) == b""


def test_fields_with_the_same_text_do_not_collide():
    assert kvtier.namespace(adapter="x") != kvtier.namespace(salt="x")
    assert kvtier.namespace(model="a", salt="b") == kvtier.namespace(salt=b"b", model="a")
    with pytest.raises(Error, match=r"'modle'.*model"):
        kvtier.namespace(modle="a")


def test_an_engines_hashes_become_keys():
    space, digest = kvtier.namespace(model="m"), hashlib.sha256(b"block").digest()
    expected = bytes(a ^ b for a, b in zip(digest[16:], space, strict=True))
    assert kvtier.keys_from_hashes(space, digest * 2, 32) == expected * 2
    for data, size in (digest[:31], 32), (digest, 8), (digest, 0):
        with pytest.raises(Error):
            kvtier.keys_from_hashes(space, data, size)


def test_config_and_stats_have_every_field_of_the_c_structs():
    def names(struct, *internal):
        return {name for name, _ in ffi.typeof(struct).fields} - {"size", *internal}

    def own(kind):
        return {field.name for field in dataclasses.fields(kind)}

    assert names("kvt_stats") == own(kvtier.Stats)
    assert names("kvt_config", "flags", "n_groups", "n_ssd_dirs", "log", "log_context") <= own(
        Config
    )


def test_sizes_may_be_text():
    blocks = Config(block_bytes="64KiB", host_bytes="1GiB", ranks=2).capacity_blocks()
    assert blocks[Tier.HOST] == 8192
    assert kvtier.parse_size("3Mtok") == (0, 3_000_000)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"host_bytes": "much"}, "host_bytes.*much"),
        ({"host_blocks": -1}, "host_blocks"),
        ({"block_tokens": "16"}, "block_tokens"),
        ({"device": "tpu"}, "'tpu'.*cpu, cuda"),
        ({"space": b"short"}, "space.*16 bytes"),
        ({"model_name": "a\0b"}, "model_name.*NUL"),
        ({"groups": [Group("window")]}, "need a window"),
        ({"ssd_bytes": "1GiB"}, "no directory"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(Error, match=message):
        Config(block_bytes=4096, **settings).capacity_blocks()


def test_errors_and_configs_cross_processes():
    assert pickle.loads(pickle.dumps(Error("full", Status.FULL))).status == Status.FULL
    config = Config(remote_url="redis://:secret@127.0.0.1")
    assert pickle.loads(pickle.dumps(config)) == config and "secret" not in repr(config)


@pytest.mark.parametrize("padded", [False, True])
def test_regions_cover_exactly_a_blocks_bytes_in_any_memory_order(padded):
    for order in itertools.permutations(range(4)):
        shape = np.array([6, 2, 3, 4])[list(order)]
        storage = np.arange((shape + padded).prod(), dtype=np.int16).reshape(shape + padded)
        tensor = storage[tuple(map(slice, shape))].transpose(np.argsort(order))
        for blocks in 6, 3:
            covered = []
            for region in kvtier.regions_of(tensor, blocks=blocks):
                start = (region.address - storage.ctypes.data + 2 * region.stride_bytes) // 2
                covered += range(start, start + region.bytes // 2)
            assert sorted(covered) == sorted(np.split(tensor, blocks)[2].flat)


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        ([1, 2], {}, "neither"),
        (np.frombuffer(b"read-only"[:8], np.uint8), {}, "read-only"),
        (np.zeros((4, 4))[::-1], {}, "positive"),
        (np.zeros((4, 4)), {"blocks": 3}, "divide"),
        (np.zeros((4, 4)), {"block_dim": 2}, "no blocks"),
    ],
)
def test_memory_that_cannot_be_used_is_refused(tensor, options, message):
    with pytest.raises(Error, match=message):
        kvtier.regions_of(tensor, **options)
