import dataclasses
import re
from pathlib import Path

import pytest

from kvtier import Config, Error, Tier
from kvtier._weights import weights_digest
from kvtier.vllm import _metrics
from kvtier.vllm._settings import Settings


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hots": "1GiB"}, 'did you mean "host"'),
        ({"ssd-dir": "/x"}, 'did you mean "ssd_dir"'),
        ({"max_local_cpu_size": 5}, 'did you mean "host"'),
        ({"remote_url": "redis://127.0.0.1"}, 'did you mean "remote"'),
        ({"zzz": 1}, "The settings are .*ssd_dir.*host"),
        ({"host": "lots"}, '"host".*lots'),
        ({"host": -1}, '"host" must be a size'),
        ({"host": True}, '"host" must be a size'),
        ({"host": 1.5}, '"host" must be a size'),
        ({"host": 0}, "no tier is on"),
        ({"ssd": "1GiB"}, 'both "ssd" .* and "ssd_dir"'),
        ({"ssd_dir": "/x"}, 'both "ssd" .* and "ssd_dir"'),
        ({"ssd": "1GiB", "ssd_dir": ["/x", 2]}, '"ssd_dir" must be a string'),
        ({"load_timeout_ms": "1s"}, '"load_timeout_ms" must be a whole number'),
        ({"load_timeout_ms": 2**32}, "load_timeout_ms"),
        ({"write_policy": "around"}, "write_policy: 'around'.*through"),
        ({"policy": "mru"}, "mru.*lru"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(Error, match=message):
        Settings.read(settings)


@pytest.mark.parametrize("size", ["64MiB", "64m", 64 << 20, float(64 << 20), "1024ktok"])
def test_sizes_as_people_write_them(size):
    config = Settings.read({"host": size}).configure(Config(block_bytes=4096, block_tokens=64), 0)
    assert config.capacity_blocks()[Tier.HOST] == (16_000 if size == "1024ktok" else 16_384)


def test_a_password_is_never_shown(start, log, redis):
    url = redis.url.replace("//", "//:hunter2@")
    with pytest.raises(Error) as refusal:
        Settings.read({"remote": [url]})
    rig = start(remote=url)
    shown = [refusal.value, log.text, rig.connector._settings, rig.workers[0]._worker._config]
    assert "hunter2" not in "".join(map(str, shown))
    assert "KVTIER_REMOTE_PASSWORD" in log.text


def test_large_weights_are_hashed_once_and_again_when_they_change(tmp_path, monkeypatch, log):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    weights = tmp_path / "model.safetensors"
    weights.write_bytes(bytes(1 << 24))
    first = weights_digest(str(tmp_path))
    assert weights_digest(str(tmp_path)) == first
    assert log.text.count("is hashing") == 1
    with weights.open("r+b") as file:
        file.seek(1234567)
        file.write(b"\1")
    assert weights_digest(str(tmp_path)) != first


def test_a_model_from_the_hub_is_named_by_its_commit(tmp_path, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    repository = tmp_path / "models--owner--name"
    (repository / "refs").mkdir(parents=True)
    for commit in "a" * 40, "b" * 40:
        (repository / "snapshots" / commit).mkdir(parents=True)
        (repository / "snapshots" / commit / "config.json").touch()
        (repository / "refs" / "main").write_text(commit)
        assert weights_digest("owner/name") == f"owner/name@{commit}"
    assert weights_digest("s3://bucket/name") is None


def test_the_manual_lists_every_setting_and_metric():
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    listed = set(re.findall(r"`(\w+?)(?:_total)?`", manual))
    settings = {setting.name for setting in dataclasses.fields(Settings)}
    assert not (settings | set(_metrics.GAUGES | _metrics.COUNTERS)) - listed
