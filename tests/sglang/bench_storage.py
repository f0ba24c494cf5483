"""Reads pages into a host pool from a cold page cache: kvtier against SGLang's file back end.

Both are reopened before each run, and take turns. `file` is the path that SGLang's controller
takes for it; `file_reads_alone` leaves out that path's allocation and its copy into the pool.
"""

import argparse
import json
import os
import statistics
import tempfile
import time
from pathlib import Path

import torch
from host_pools import LOADER, attach, hashes, indices, mha, mla
from sglang.srt.mem_cache.hicache_storage import STORAGE_BATCH_SIZE

LLAMA_8B = (32, 8, 128)
# Each is a page's bytes, and its pool.
MODELS = {
    "llama_8b_1_token": (128 << 10, lambda pages: mha(shape=LLAMA_8B, page=1, pages=pages)),
    "llama_8b_16_tokens": (2 << 20, lambda pages: mha(shape=LLAMA_8B, page=16, pages=pages)),
    "deepseek_v3_64_tokens": (
        61 * 576 * 2 * 64,
        lambda pages: mla(layers=61, widths=(512, 64), page=64, pages=pages),
    ),
}


def drop_from_page_cache(directory):
    for path in filter(Path.is_file, directory.rglob("*")):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def batches(host, keys):
    for first in range(0, len(keys), STORAGE_BATCH_SIZE):
        batch = keys[first : first + STORAGE_BATCH_SIZE]
        yield batch, indices(host, range(first, first + len(batch)))


def read_zero_copy(backend, host, keys, where):
    return all(backend.batch_get_v1(keys, where))


def read_and_copy(backend, host, keys, where):
    pages = backend.batch_get(keys, [host.get_dummy_flat_data_page() for _ in keys])
    for start, page in zip(where[:: host.page_size], pages, strict=True):
        host.set_from_flat_data_page(start, page)
    return True


def read_alone(backend, host, keys, where):
    size = host.size_per_token * host.page_size
    targets = host.kv_buffer.view(torch.uint8).view(-1, size)[where[0] // host.page_size :]
    return all(page is not None for page in backend.batch_get(keys, list(targets[: len(keys)])))


def measure(host, keys, directory, runs):
    memory = host.kv_buffer.view(-1).view(torch.int64)
    stored = memory.random_().clone()
    ours = "dynamic", LOADER | {"ssd": 2 * memory.nbytes, "ssd_dir": str(directory / "kvtier")}
    theirs = "file", {"file_storage_path": str(directory / "file")}
    for kind in ours, theirs:
        backend = attach(*kind, host)
        for batch, where in batches(host, keys):
            pages = [host.get_data_page(start) for start in where[:: host.page_size]]
            assert backend.batch_set(batch, pages)
        getattr(backend, "close", lambda: None)()

    ways = {
        "kvtier": (ours, read_zero_copy),
        "file": (theirs, read_and_copy),
        "file_reads_alone": (theirs, read_alone),
    }
    gbps = {name: [] for name in ways}
    for _ in range(runs):
        for name, (kind, read) in ways.items():
            backend, work = attach(*kind, host), list(batches(host, keys))
            memory.zero_()
            drop_from_page_cache(directory)
            started = time.perf_counter()
            for batch, where in work:
                assert backend.batch_exists(batch) == len(batch)
                assert read(backend, host, batch, where)
            gbps[name].append(memory.nbytes / (time.perf_counter() - started) / 1e9)
            assert read is read_alone or torch.equal(memory, stored)
            getattr(backend, "close", lambda: None)()
    medians = {f"{name}_gbps": statistics.median(each) for name, each in gbps.items()}
    medians["ratio"] = medians["kvtier_gbps"] / medians["file_gbps"]
    medians["ratio_to_reads_alone"] = medians["kvtier_gbps"] / medians["file_reads_alone_gbps"]
    return {name: round(value, 2) for name, value in medians.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ssd-dir", required=True, help="a directory on the disk to measure")
    parser.add_argument("--mib", type=int, default=512, help="read in one run")
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    torch.set_num_threads(1)  # as SGLang's model runner does
    os.makedirs(options.ssd_dir, exist_ok=True)
    report = {}
    for name, (page_bytes, make_pool) in MODELS.items():
        pages = max(2, (options.mib << 20) // page_bytes)
        with tempfile.TemporaryDirectory(dir=options.ssd_dir) as directory:
            figures = measure(make_pool(pages), hashes(pages), Path(directory), options.runs)
        report[name] = {"page_bytes": page_bytes, **figures}
    print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
