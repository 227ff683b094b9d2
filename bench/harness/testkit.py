"""What a test costs in the kit, as `cargo test` builds it and with optimisation."""

import json
import resource
import subprocess
import time
from statistics import median

from .servers import ROOT


def table(rounds: int) -> list[list[str]]:
    rows = [["Build", "1,000 request tests, CPU time", "A fresh SQLite database adds"]]
    for profile in ["dev", "release"]:
        program = _build(profile)
        plain = [_run(program, "requests::", 1000) for _ in range(rounds)]
        stored = [_run(program, "databases::", 100) for _ in range(rounds)]
        added = median(wall for _, wall in stored) / 100 - median(wall for _, wall in plain) / 1000
        rows.append([profile, f"{median(cpu for cpu, _ in plain):.2f} s", f"{added * 1000:.1f} ms"])
    return rows


def _build(profile: str) -> str:
    command = ["cargo", "test", "--locked", "--workspace", "--test=sample_cost", "--no-run"]
    command += [f"--profile={profile}", "--message-format=json", "--quiet"]
    messages = map(json.loads, subprocess.check_output(command, cwd=ROOT).splitlines())
    return next(str(it["executable"]) for it in messages if it.get("profile", {}).get("test"))


def _run(program: str, prefix: str, count: int) -> tuple[float, float]:
    """The CPU time and the real time of those tests, one after another."""
    before, began = _children(), time.monotonic()
    output = subprocess.check_output([program, prefix, "-q", "--test-threads=1"], text=True)
    if f" {count} passed" not in output:
        raise RuntimeError(f"{count} tests should have passed:\n{output}")
    return _children() - before, time.monotonic() - began


def _children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
