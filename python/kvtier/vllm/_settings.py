"""The connector's settings, from kv_connector_extra_config."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from kvtier import Config, Error
from kvtier._settings import StoreSettings, amount


@dataclass(frozen=True)
class Settings(StoreSettings):
    host: int | str = "4GiB"
    policy: str = ""
    write_policy: str = "through"
    record: str = ""
    record_bytes: int | str = 0

    @classmethod
    def read(cls, extra_config: Mapping[str, Any]) -> "Settings":
        settings = super().read(extra_config)
        if not any(amount(settings.host)) and not settings.persistent:
            raise Error('no tier is on: set "host", "ssd" or "remote"')
        settings._unsized(Config(block_bytes=1), 0).capacity_blocks()
        return settings

    def configure(self, model: Config, replica: int) -> Config:
        """The model's config with these tiers, for one data-parallel replica."""
        sizes: dict[str, Any] = {}
        for name in "host", "ssd":
            sizes[f"{name}_bytes"], tokens = amount(getattr(self, name))
            blocks = [tokens // (g.block_tokens or model.block_tokens) for g in model.groups]
            if tokens and not all(blocks):
                raise Error(f"{name}: {tokens} tokens are less than one block")
            sizes[f"{name}_blocks"] = sum(blocks)
        return replace(self._unsized(model, replica), **sizes)

    def _unsized(self, model: Config, replica: int) -> Config:
        record = os.path.expanduser(self.record)
        if replica and record:
            stem, extension = os.path.splitext(record)
            record = f"{stem}-replica-{replica}{extension}"
        write_policy: Any = self.write_policy.replace("-", "_")
        return replace(
            self.with_stores(model, replica),
            policy=self.policy,
            write_policy=write_policy,
            record_path=record,
            record_bytes=self.record_bytes,
        )
