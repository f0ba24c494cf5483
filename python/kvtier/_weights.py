"""Tells checkpoints apart by their content, since a name can come to mean other weights."""

import contextlib
import hashlib
import logging
import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import huggingface_hub

_WEIGHT_SUFFIXES = (".safetensors", ".bin", ".gguf", ".pt", ".pth", ".tensors")
_REMEMBER_BYTES = 1 << 24


def weights_digest(name: str, revision: str | None = None) -> str | None:
    """Names the content of a checkpoint or an adapter; None if it is not on this machine."""
    path = Path(name).expanduser()
    if not path.exists():
        with contextlib.suppress(ValueError):  # not the name of a repository
            commit = getattr(revision, "resolved", revision)
            found = huggingface_hub.try_to_load_from_cache(name, "config.json", revision=commit)
            if isinstance(found, str):
                return f"{name}@{Path(found).parent.name}"
        return None
    files = [path] if path.is_file() else sorted(filter(_holds_weights, path.iterdir()))
    with ThreadPoolExecutor(min(16, os.cpu_count() or 1)) as pool:
        return " ".join(pool.map(_file_digest, files)) or None


def _holds_weights(file: Path) -> bool:
    return file.is_file() and (
        file.suffix in _WEIGHT_SUFFIXES or file.name == "adapter_config.json"
    )


def _file_digest(file: Path) -> str:
    """The file's SHA-256. A large one is read once, and remembered until it changes."""
    file = file.resolve()
    if file.parent.name == "blobs" and re.fullmatch("[0-9a-f]{64}", file.name):
        return file.name  # the hub's cache names a file by it
    stat = file.stat()
    if stat.st_size < _REMEMBER_BYTES:
        return _sha256(file)
    stamp = repr([str(file), stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns])
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    memo = Path(cache, "kvtier", "digests", hashlib.sha256(stamp.encode()).hexdigest())
    with contextlib.suppress(OSError):
        if len(known := memo.read_text()) == 64:
            return known
    logging.getLogger("kvtier").info("kvtier is hashing %s, once", file)
    digest = _sha256(file)
    with contextlib.suppress(OSError):  # a read-only home only costs time
        memo.parent.mkdir(parents=True, exist_ok=True)
        memo.write_text(digest)
    return digest


def _sha256(file: Path) -> str:
    digest = hashlib.sha256()
    with file.open("rb") as source:
        while chunk := source.read(1 << 22):
            digest.update(chunk)
    return digest.hexdigest()
