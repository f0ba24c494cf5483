"""The connector's settings, from kv_connector_extra_config, named as the command's flags."""

import difflib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from kvtier import Config, Error, Tier, parse_size

_SIZES = ("host", "ssd", "record_bytes")
# What the library, and other caches, call the same things.
_OTHER_NAMES = {
    "host": ("host_bytes", "cpu", "ram", "memory", "cpu_bytes_to_use", "max_local_cpu_size"),
    "ssd": ("ssd_bytes", "disk", "max_local_disk_size"),
    "ssd_dir": ("dir", "path", "local_disk", "root_dir"),
    "remote": ("remote_url", "redis"),
    "policy": ("eviction_policy",),
    "record": ("record_path", "trace"),
}


@dataclass(frozen=True)
class Settings:
    host: int | str = "4GiB"
    ssd: int | str = 0
    ssd_dir: str | list[str] = ""
    remote: str = field(default="", repr=False)  # it may hold a password
    remote_expiry_s: int = 0
    policy: str = ""
    write_policy: str = "through"
    load_timeout_ms: int = 0
    store_timeout_ms: int = 0
    record: str = ""
    record_bytes: int | str = 0
    weights: str = ""

    @classmethod
    def read(cls, extra_config: Mapping[str, Any]) -> "Settings":
        """Checks all that can be checked without the model."""
        known = {setting.name: setting for setting in fields(cls)}
        values = {}
        for name, value in extra_config.items():
            if name not in known:
                raise Error(_unknown(name, list(known)))
            if value is not None:
                values[name] = _checked(name, value, known[name].type)
        settings = cls(**values)
        if any(_amount(settings.ssd)) != bool(settings.ssd_dir):
            raise Error('the SSD tier needs both "ssd" (a size) and "ssd_dir"')
        if not any(_amount(settings.host)) and not settings.persistent:
            raise Error('no tier is on: set "host", "ssd" or "remote"')
        settings._unsized(Config(block_bytes=1), 0).capacity_blocks()
        return settings

    @property
    def persistent(self) -> bool:
        """Whether blocks outlive the process."""
        return bool(self.ssd_dir or self.remote)

    def configure(self, model: Config, replica: int) -> Config:
        """The model's config with these tiers, for one data-parallel replica."""
        sizes: dict[str, Any] = {}
        for tier in Tier.HOST, Tier.SSD:
            name = tier.name.lower()
            sizes[f"{name}_bytes"], tokens = _amount(getattr(self, name))
            blocks = [tokens // (g.block_tokens or model.block_tokens) for g in model.groups]
            if tokens and not all(blocks):
                raise Error(f"{name}: {tokens} tokens are less than one block")
            sizes[f"{name}_blocks"] = sum(blocks)
        return replace(self._unsized(model, replica), **sizes)

    def _unsized(self, model: Config, replica: int) -> Config:
        names = [self.ssd_dir] if isinstance(self.ssd_dir, str) else self.ssd_dir
        directories = [os.path.expanduser(name) for name in names] if self.ssd_dir else []
        record = os.path.expanduser(self.record)
        if replica:
            directories = [os.path.join(name, f"replica-{replica}") for name in directories]
            stem, extension = os.path.splitext(record)
            record = record and f"{stem}-replica-{replica}{extension}"
        write_policy: Any = self.write_policy.replace("-", "_")
        return replace(
            model,
            ssd_dirs=directories,
            remote_url=self.remote,
            remote_expiry_s=self.remote_expiry_s,
            policy=self.policy,
            write_policy=write_policy,
            load_timeout_ms=self.load_timeout_ms,
            store_timeout_ms=self.store_timeout_ms,
            record_path=record,
            record_bytes=self.record_bytes,
        )


def _amount(size: int | str) -> tuple[int, int]:
    return parse_size(str(size))


def _unknown(name: str, known: list[str]) -> str:
    meanings = {other: ours for ours, others in _OTHER_NAMES.items() for other in others}
    meanings |= {ours: ours for ours in known}
    close = difflib.get_close_matches(str(name).lower(), meanings, n=1)
    hint = f'did you mean "{meanings[close[0]]}"? ' if close else ""
    return f'unknown kvtier setting "{name}": {hint}The settings are {", ".join(known)}'


def _checked(name: str, value: Any, kind: Any) -> Any:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, float) and math.isfinite(value) and value == int(value):
        value = int(value)  # JSON's 64e9
    whole = type(value) is int and value >= 0
    if name in _SIZES:
        valid, wanted = whole or isinstance(value, str), 'a size, such as "64GiB"'
    elif kind is int:
        valid, wanted = whole, "a whole number, 0 or more"
    elif name == "ssd_dir" and isinstance(value, list | tuple):
        return [_checked(name, each, str) for each in value]
    else:
        valid, wanted = isinstance(value, str), "a string"
    if not valid:
        shown = type(value).__name__ if name == "remote" else repr(value)
        raise Error(f'the kvtier setting "{name}" must be {wanted}, not {shown}')
    if name in _SIZES:
        try:
            _amount(value)
        except Error as error:
            raise Error(f'the kvtier setting "{name}": {error}') from None
    return value
