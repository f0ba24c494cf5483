"""Keys travel as buffers of KEY_BYTES each, so that a prompt's keys are one object."""

from typing import Any

from kvtier._native import Buffer, Error, check, ffi, lib, struct_bytes, uint32s

KEY_BYTES = 16
_FIELDS = (
    "model",
    "weights",
    "dtype",
    "layout",
    "parallelism",
    "adapter",
    "salt",
    "image",
    "other",
)


def c_keys(keys: Buffer) -> Any:
    view = memoryview(keys)
    if view.nbytes % KEY_BYTES:
        raise Error(f"{view.nbytes} bytes are not a whole number of {KEY_BYTES}-byte keys")
    return ffi.from_buffer("kvt_key[]", view)


def c_key(key: bytes) -> Any:
    if len(key) != KEY_BYTES:
        raise Error(f"a key has {KEY_BYTES} bytes, not {len(key)}")
    pointer = ffi.new("kvt_key *")
    ffi.memmove(pointer, key, KEY_BYTES)
    return pointer


def namespace(base: bytes = bytes(KEY_BYTES), **fields: str | bytes) -> bytes:
    """The key for `base` followed by these fields; the order of the arguments does not matter.

    The fields are model, weights, dtype, layout, parallelism, adapter, salt, image and other.
    """
    if unknown := fields.keys() - _FIELDS:
        raise Error(f"unknown field {min(unknown)!r}; the fields are {', '.join(_FIELDS)}")
    key = c_key(base)[0]
    for name in filter(fields.__contains__, _FIELDS):
        value = fields[name]
        data = value.encode() if isinstance(value, str) else value
        key = lib.kvt_key_with(key, getattr(lib, f"KVT_FIELD_{name.upper()}"), data, len(data))
    return struct_bytes(key)


def keys_from_tokens(parent: bytes, tokens: Buffer, block_tokens: int) -> bytes:
    """One key for each full block. `parent` is the namespace, or the key of the block before."""
    ids = uint32s(tokens, "tokens")
    if block_tokens < 1:
        raise Error(f"block_tokens is {block_tokens}; it must be at least 1")
    keys = ffi.new("kvt_key[]", len(ids) // block_tokens)
    check(lib.kvt_keys_from_tokens(c_key(parent)[0], ids, len(ids), block_tokens, keys))
    return bytes(ffi.buffer(keys))


def keys_from_hashes(space: bytes, hashes: Buffer, hash_bytes: int) -> bytes:
    """Keys from an engine's own chained hashes, which lie end to end: the last KEY_BYTES of each,
    XOR the namespace."""
    data = ffi.from_buffer(hashes)
    if hash_bytes < 1 or len(data) % hash_bytes:
        raise Error(f"{len(data)} bytes are not a whole number of {hash_bytes}-byte hashes")
    keys = ffi.new("kvt_key[]", len(data) // hash_bytes)
    check(lib.kvt_keys_from_hashes(c_key(space)[0], data, hash_bytes, len(keys), keys))
    return bytes(ffi.buffer(keys))
