"""The settings that every engine's connector takes. They are named as the command's flags."""

import difflib
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from kvtier import Config, Error, parse_size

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


_Self = TypeVar("_Self", bound="StoreSettings")


@dataclass(frozen=True)
class StoreSettings:
    ssd: int | str = 0
    ssd_dir: str | list[str] = ""
    remote: str = field(default="", repr=False)  # it may hold a password
    remote_expiry_s: int = 0
    load_timeout_ms: int = 0
    store_timeout_ms: int = 0
    weights: str = ""

    @classmethod
    def read(cls: type[_Self], extra_config: Mapping[str, Any]) -> _Self:
        """Checks all that can be checked without the model."""
        known = {setting.name: setting for setting in fields(cls)}
        values = {}
        for name, value in extra_config.items():
            if name not in known:
                raise Error(_unknown(name, list(known)))
            if value is not None:
                values[name] = _checked(name, value, known[name].type)
        settings = cls(**values)
        if any(amount(settings.ssd)) != bool(settings.ssd_dir):
            raise Error('the SSD tier needs both "ssd" (a size) and "ssd_dir"')
        return settings

    @property
    def persistent(self) -> bool:
        """Whether blocks outlive the process."""
        return bool(self.ssd_dir or self.remote)

    def with_stores(self, config: Config, replica: int) -> Config:
        """The config with all of these but the size, for one data-parallel replica."""
        names = [self.ssd_dir] if isinstance(self.ssd_dir, str) else self.ssd_dir
        directories = [os.path.expanduser(name) for name in names] if self.ssd_dir else []
        if replica:
            directories = [os.path.join(name, f"replica-{replica}") for name in directories]
        return replace(
            config,
            ssd_dirs=directories,
            remote_url=self.remote,
            remote_expiry_s=self.remote_expiry_s,
            load_timeout_ms=self.load_timeout_ms,
            store_timeout_ms=self.store_timeout_ms,
        )


def amount(size: int | str) -> tuple[int, int]:
    """(bytes, tokens), of which one is 0."""
    return parse_size(str(size))


def _unknown(name: str, known: list[str]) -> str:
    meanings = {other: ours for ours in known for other in _OTHER_NAMES.get(ours, ())}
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
            amount(value)
        except Error as error:
            raise Error(f'the kvtier setting "{name}": {error}') from None
    return value
