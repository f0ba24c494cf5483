#!/usr/bin/env python3
"""Kills `kvtier replay` at random moments, or damages its store, and then replays on what is left.

Every replay compares each byte of each hit. A round fails on a wrong block, a crash or a hang.
"""

import argparse
import collections
import json
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

HANG_SECONDS = 120
REQUESTS = 60
# What a damaged header may be taken for. Such a store is refused, and never overwritten.
REFUSALS = ("is not a kvtier file", "knows only format")


def require(condition: object, message: str) -> None:
    if not condition:
        sys.exit(f"FAILED: {message}")


class Rounds:
    """One store on two directories, which lives through all the rounds."""

    def __init__(self, kvtier: str, root: Path, seed: int) -> None:
        self.kvtier = kvtier
        self.dirs = [root / "a", root / "b"]
        self.random = random.Random(seed)
        self.totals: collections.Counter[str] = collections.Counter()

    def command(self, ssd_blocks: int) -> list[str]:
        """A replay whose upper tiers are small, with settings that change from call to call."""
        pick = self.random.choice
        words = [self.kvtier, "replay", "--json", "--device=cpu", f"--requests={REQUESTS}"]
        words += ["--block-tokens=256", "--block-bytes=6000", f"--ssd={ssd_blocks * 256}tok"]
        words += [pick(["--gpu=0", "--gpu=40ktok"]), pick(["--host=0", "--host=30ktok"])]
        words += pick([[], [], ["--no-io-uring"]]) + pick([[], [], ["--no-direct-io"]])
        words += pick([[], [], ["--write-policy=back"]])
        return words + [f"--ssd-dir={path}" for path in self.dirs]

    def run(self, words: list[str]) -> subprocess.CompletedProcess[str]:
        return subprocess.run(words, capture_output=True, text=True, timeout=HANG_SECONDS)

    def judge(self, done: subprocess.CompletedProcess[str]) -> Any:
        context = f"{' '.join(done.args)}\n{done.stdout}{done.stderr}"
        require(done.returncode == 0, f"exit status {done.returncode} of {context}")
        report = json.loads(done.stdout)
        require(report["wrong_blocks"] == 0 and report["locked_blocks_at_end"] == 0, context)
        require(report["requests"] == REQUESTS, context)
        for name in ("verified_blocks", "wrong_blocks", "checksum_failures", "restored_blocks"):
            self.totals[name] += report[name]
        self.totals["ssd_hit_tokens"] += report["hit_tokens_by_tier"]["ssd"]
        return report

    def is_whole(self) -> bool:
        statuses = {
            self.run([self.kvtier, "inspect", "--verify", str(path)]).returncode
            for path in self.dirs
        }
        require(statuses <= {0, 1}, f"inspect exited with {statuses}")
        return statuses == {0}

    def check_remains(self, path: Path) -> None:
        """A kill may leave a store half made or half resized, but no record of a bad block."""
        done = self.run([self.kvtier, "inspect", "--verify", "--json", str(path)])
        require(done.returncode in (0, 1, 2), f"inspect exited with {done.returncode}")
        for store in json.loads(done.stdout)["stores"] if done.returncode != 2 else []:
            used = store.get("used_blocks", 0)
            require(store.get("verified_blocks", 0) == used, f"damage after a kill: {store}")
            require(not store.get("problem", "").startswith("slot"), f"after a kill: {store}")
            self.totals["blocks_left_by_kills"] += used

    def kill(self, rounds: int) -> None:
        start = time.monotonic()
        self.judge(self.run(self.command(300)))
        span = time.monotonic() - start
        for _ in range(rounds):
            # Sometimes the kill meets a store that is being made, or resized.
            if self.random.random() < 0.1:
                shutil.rmtree(self.random.choice(self.dirs))
            size = self.random.choice([150, 300, 300, 600])
            # Fresh ids in later passes keep the victim writing for as long as it lives.
            words = [*self.command(size), "--repeat=1000"]
            with subprocess.Popen(words, stdout=subprocess.DEVNULL) as victim:
                time.sleep(self.random.uniform(0, 2 * span))
                victim.kill()
                require(victim.wait(HANG_SECONDS) == -signal.SIGKILL, f"{words} ended by itself")
            # A kill loses no page cache, so it must not even cost a checksum failure.
            for path in self.dirs:
                self.check_remains(path)
            report = self.judge(self.run(self.command(size)))
            require(report["checksum_failures"] == 0, f"damage after a kill: {report}")
            require(self.is_whole(), "inspect --verify found damage after a kill")

    def spoil(self, path: Path) -> None:
        data = bytearray(path.read_bytes())
        at = self.random.randrange(len(data))
        count = min(self.random.choice([1, 64, 512, 4096, 100_000]), len(data) - at)
        kind = self.random.choice(["bits", "noise", "zeros", "misplace", "cut", "grow", "remove"])
        if kind == "bits":
            for _ in range(self.random.choice([1, 30])):
                data[self.random.randrange(len(data))] ^= 1 << self.random.randrange(8)
        elif kind in ("noise", "zeros"):
            make = self.random.randbytes if kind == "noise" else bytes
            data[at : at + count] = make(count)
        elif kind == "misplace":
            unit = {"header": 512, "records": 64, "blocks": 8192}[path.name]
            at -= at % unit
            data[at:] = data[at + unit :] + data[at : at + unit]
        else:
            data = data[:at] if kind == "cut" else data + self.random.randbytes(count)
        path.write_bytes(data)
        if kind == "remove":
            path.unlink()

    def damage(self, rounds: int) -> None:
        size = 600  # holds the whole workload, so each replay reads all that is left
        self.judge(self.run(self.command(size)))
        for _ in range(rounds):
            files = sorted(path for root in self.dirs for path in root.glob("*/*"))
            for path in self.random.sample(files, self.random.choice([1, 1, 3])):
                self.spoil(path)
            self.totals["seen_by_inspect"] += not self.is_whole()
            done = self.run(self.command(size))
            if done.returncode in (1, 2) and any(text in done.stderr for text in REFUSALS):
                self.totals["refused"] += 1
                for root in self.dirs:
                    shutil.rmtree(root)
                done = self.run(self.command(size))
            self.judge(done)
        require(self.totals["seen_by_inspect"], "inspect saw none of the damage")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kvtier", help="the command")
    parser.add_argument("fault", choices=["kill", "damage"])
    parser.add_argument("--rounds", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--dir", default=".", help="on the disk to use")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="rounds.", dir=args.dir) as root:
        rounds = Rounds(args.kvtier, Path(root), args.seed)
        getattr(rounds, args.fault)(args.rounds)
    require(rounds.totals["restored_blocks"], "no replay found anything in the store")
    print(json.dumps({args.fault: args.rounds, **rounds.totals}))


if __name__ == "__main__":
    main()
