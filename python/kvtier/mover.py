"""The half that moves bytes, for an engine whose scheduler and workers are separate processes."""

from kvtier._native import Handle, Status, check, ffi, lib, milliseconds, new, new_array, text
from kvtier.config import CConfig, Config
from kvtier.memory import CMemory, Memory

_BATCH = 64


class Mover(Handle):
    """Runs the plans of a Cache.scheduler on one rank."""

    def __init__(self, config: Config, memory: Memory, rank: int = 0) -> None:
        c_config, c_memory, mover = CConfig(config), CMemory(memory), ffi.new("kvt_mover **")
        check(lib.kvt_mover_open(c_config.pointer, rank, c_memory.pointer, mover))
        self._own(mover[0], lib.kvt_mover_close, c_memory)

    def describe(self) -> dict[str, str]:
        """What the mover chose: its `device`, `host_memory` and `ssd_io`."""
        info = new("kvt_mover_info")
        check(lib.kvt_mover_describe(self._handle, info))
        return {
            "device": text(info.device_reason),
            "host_memory": text(info.host_memory),
            "ssd_io": text(info.ssd_io),
        }

    def inventory(self) -> bytes:
        """What the SSD store held at the start, for Cache.restore. Only before the first plan."""
        data, size = ffi.new("const void **"), ffi.new("size_t *")
        check(lib.kvt_mover_inventory(self._handle, data, size))
        return bytes(ffi.buffer(data[0], size[0])) if size[0] else b""

    def submit(self, plan: bytes, *, stream: int = 0) -> None:
        """Starts a plan after the work that the CUDA stream has now."""
        check(lib.kvt_mover_submit(self._handle, plan, len(plan), ffi.cast("void *", stream), 0))

    def poll(self, timeout_s: float | None = 0) -> bytes:
        """All completions so far, for Cache.complete; empty if none comes within the timeout."""
        batch, count = new_array("kvt_completion", _BATCH), ffi.new("size_t *")
        taken = b""
        while True:
            wait_ms = 0 if taken else milliseconds(timeout_s)
            if wait_ms:
                status = lib.kvt_mover_wait(self._handle, wait_ms, batch, _BATCH, count)
            else:
                status = lib.kvt_mover_poll(self._handle, batch, _BATCH, count)
            if status == Status.TIMED_OUT:
                return taken
            check(status)
            taken += bytes(ffi.buffer(batch, count[0] * ffi.sizeof("kvt_completion")))
            if count[0] < _BATCH:
                return taken

    def fileno(self) -> int:
        """A descriptor that is readable while completions wait."""
        return int(lib.kvt_mover_fd(self._handle))
