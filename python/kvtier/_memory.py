"""Describes an engine's KV tensors to the library, which then uses them in place."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from kvtier._native import Error, ffi, new


@dataclass(frozen=True)
class Region:
    """Block b of the group has `bytes` at address + b * stride_bytes."""

    address: int
    stride_bytes: int
    bytes: int
    blocks: int
    group: int = 0
    layer: int = 0
    owner: object = field(default=None, compare=False, repr=False)  # kept alive with the region


@dataclass(frozen=True)
class Memory:
    """A rank's device memory. `device_index` is the CUDA ordinal."""

    regions: Sequence[Region] = ()
    device_index: int = 0

    @property
    def block_bytes(self) -> int:
        """The size of the largest group's block, which is what Config.block_bytes needs."""
        sizes: Counter[int] = Counter()
        for region in self.regions:
            sizes[region.group] += region.bytes
        return max(sizes.values(), default=0)


def _geometry(tensor: Any) -> tuple[int, int, list[int]]:
    """The address, the item size and the strides in bytes."""
    if hasattr(tensor, "data_ptr"):
        item_bytes = tensor.element_size()
        return tensor.data_ptr(), item_bytes, [stride * item_bytes for stride in tensor.stride()]
    if hasattr(tensor, "__array_interface__"):
        address, read_only = tensor.__array_interface__["data"]
        if read_only:
            raise Error("the array is read-only, and loads write to it")
        return address, tensor.itemsize, list(tensor.strides)
    raise Error(f"a {type(tensor).__name__} is neither a torch tensor nor a NumPy array")


def regions_of(
    tensor: Any, *, block_dim: int = 0, blocks: int | None = None, group: int = 0, layer: int = 0
) -> list[Region]:
    """The fewest regions that cover a torch tensor or NumPy array, worked out from its strides.

    `block_dim` counts the blocks. With `blocks`, each takes several consecutive entries of it.
    """
    address, run_bytes, strides = _geometry(tensor)
    shape = list(tensor.shape)
    if not 0 <= block_dim < len(shape) or 0 in shape:
        raise Error(f"a tensor of shape {tuple(shape)} has no blocks in dimension {block_dim}")
    if any(stride <= 0 < size - 1 for stride, size in zip(strides, shape, strict=True)):
        raise Error(f"the strides {tuple(strides)} are not all positive")
    blocks = shape[block_dim] if blocks is None else blocks
    if blocks < 1 or shape[block_dim] % blocks:
        raise Error(f"dimension {block_dim} of {tuple(shape)} does not divide into {blocks} blocks")
    shape[block_dim] //= blocks
    block_stride = strides[block_dim] * shape[block_dim]

    starts: list[range] = []  # the offsets in each dimension that breaks the run, outermost first
    for stride, size in sorted(zip(strides, shape, strict=True)):
        if stride == run_bytes:
            run_bytes *= size
        elif size > 1:
            starts.insert(0, range(0, stride * size, stride))
    block_stride = block_stride if blocks > 1 else run_bytes
    return [
        Region(address + sum(offsets), block_stride, run_bytes, blocks, group, layer, tensor)
        for offsets in itertools.product(*starts)
    ]


class CMemory:
    """A kvt_memory. Its pointers, and the tensors behind them, live as long as this object."""

    def __init__(self, memory: Memory) -> None:
        self._regions = tuple(memory.regions)
        self._array = ffi.new("kvt_region[]", list(map(_c_region, self._regions)))
        self.pointer = new("kvt_memory")
        self.pointer.device_index = memory.device_index
        self.pointer.blocks = min((region.blocks for region in self._regions), default=0)
        self.pointer.regions = self._array
        self.pointer.n_regions = len(self._regions)


def _c_region(region: Region) -> dict[str, Any]:
    return {
        "size": ffi.sizeof("kvt_region"),
        "group": region.group,
        "layer": region.layer,
        "base": ffi.cast("void *", region.address),
        "stride_bytes": region.stride_bytes,
        "bytes": region.bytes,
    }
