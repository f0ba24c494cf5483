"""Keys from vLLM's block hashes."""

import os
from dataclasses import dataclass
from typing import Any

from kvtier import KEY_BYTES, keys_from_hashes, namespace
from kvtier._weights import weights_digest
from kvtier.vllm._log import logger

_HALF = KEY_BYTES // 2


@dataclass(slots=True)
class Chain:
    """A request's keys so far."""

    keys: bytes = b""
    space: bytes = b""
    last_hash: bytes = b""


class Keys:
    """A key is a hash XOR a namespace. Adapters and resets change only the namespace's first half,
    so a key's second half always leads back to the 64 bits by which KV events name the block."""

    def __init__(self, space: bytes, persistent: bool) -> None:
        self._space, self._persistent = space, persistent
        self._adapters: dict[tuple[int, str, str], str] = {}
        self._replaced: set[tuple[int, str, str]] = set()

    def renew(self) -> None:
        """After a reset the weights may no longer be those on disk, so what is stored from now on
        must not be found by a process that loads them."""
        self._space = self._mixed(weights=os.urandom(KEY_BYTES))
        self._replaced.clear()

    def learn_adapter(self, adapter: Any) -> None:
        """vLLM hashes an adapter's name and path, but not what lies there."""
        name = _adapter_name(adapter)
        if name not in self._adapters or adapter.load_inplace:
            try:
                digest = weights_digest(adapter.lora_path)
            except OSError:  # vLLM will fail the request, unless it has the adapter already
                digest = None
            unknown = os.urandom(KEY_BYTES).hex() if self._persistent else str(adapter.lora_int_id)
            known = self._adapters.setdefault(name, digest or unknown)
            if digest and digest != known:
                logger.warning("kvtier caches nothing for adapter %s until a reset", name[1])
                self._adapters[name] = digest
                self._replaced.add(name)

    def in_doubt(self, request: Any) -> bool:
        """Once an adapter is replaced in place, running requests and vLLM's own cache mix the KV
        of both versions."""
        adapter = request.lora_request
        return bool(adapter) and _adapter_name(adapter) in self._replaced

    def of(self, request: Any, chain: Chain) -> bytes:
        """Brings the chain up to date with the request's hashes."""
        hashes, adapter = request.block_hashes, request.lora_request
        space = self._space
        if adapter:
            space = self._mixed(adapter=self._adapters[_adapter_name(adapter)])
        count = len(chain.keys) // KEY_BYTES
        # A streaming session may take back its last tokens.
        if space != chain.space or (count and hashes[count - 1 : count] != [chain.last_hash]):
            chain.keys, chain.space, count = b"", space, 0
        if count < len(hashes):
            chain.keys += keys_from_hashes(space, b"".join(hashes[count:]), len(hashes[0]))
            chain.last_hash = hashes[-1]
        return chain.keys

    def short_hash(self, key: bytes) -> int:
        return int.from_bytes(key[_HALF:], "big") ^ int.from_bytes(self._space[_HALF:], "big")

    def _mixed(self, **fields: str | bytes) -> bytes:
        return namespace(self._space, **fields)[:_HALF] + self._space[_HALF:]


def _adapter_name(adapter: Any) -> tuple[int, str, str]:
    return adapter.lora_int_id, adapter.lora_name, adapter.lora_path
