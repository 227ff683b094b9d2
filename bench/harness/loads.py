"""Load generators. Each is bounded in time and talks to loopback only."""

import re
import shlex
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from threading import Barrier

from .servers import LOAD_CPU, TOOLS, Server

PINNED = ["taskset", "-c", LOAD_CPU]
PATIENCE = 60


@dataclass(frozen=True)
class Run:
    """One round against one server. Loads that run together start at the barrier."""

    server: Server
    assets: Path
    seconds: float
    barrier: Barrier


# Returns a figure where lower is better: mostly the server's CPU nanoseconds for a request.
Load = Callable[[Run], float]


def h2load(options: str, *paths: str, scheme: str = "http", status: str = "2xx") -> Load:
    """Asks for the paths in turn, or for /health."""

    def load(run: Run) -> float:
        urls = run.assets / f"urls-{run.server.port}"
        origin = f"{scheme}://127.0.0.1:{run.server.port}"
        urls.write_text("".join(f"{origin}{path}\n" for path in paths or ["/health"]))
        command = ["h2load", f"-D{round(run.seconds * 1000)}ms", f"-i{urls}", *shlex.split(options)]
        run.barrier.wait(PATIENCE)
        before = run.server.cpu_ns()
        report = _output(command, run.seconds, run.assets)
        spent = run.server.cpu_ns() - before
        done = re.search(r"(\d+) done, .* 0 errored", report)
        seen = {kind for count, kind in re.findall(r"(\d+) (\dxx)", report) if int(count)}
        if not done or seen != {status}:
            raise RuntimeError(f"h2load saw errors:\n{report}")
        return spent / int(done[1])

    return load


def own(options: str, per_request: bool = True) -> Load:
    """Our generator. It gives a count of requests, or else a figure of its own."""

    def load(run: Run) -> float:
        where = ["--port", str(run.server.port), "--seconds", str(run.seconds)]
        limit = ["timeout", str(run.seconds + PATIENCE)]
        command = [*limit, *PINNED, str(TOOLS / "load"), *options.split(), *where]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, cwd=run.assets, stdin=pipe, stdout=pipe) as process:
            assert process.stdin and process.stdout
            process.stdout.readline()
            run.barrier.wait(PATIENCE)
            before = run.server.cpu_ns()
            process.stdin.write(b"go\n")
            process.stdin.flush()
            figure = process.stdout.readline()
            spent = run.server.cpu_ns() - before
        if process.returncode != 0:
            raise RuntimeError(f"the generator failed: {options}")
        return spent / int(figure) if per_request else int(figure)

    return load


def wrk(server: Server, seconds: int) -> tuple[float, float]:
    """Requests a second, and the 99th percentile of latency in microseconds."""
    url = f"http://127.0.0.1:{server.port}/health"
    report = _output(["wrk", "-t1", "-c64", f"-d{seconds}s", "--latency", url], seconds)
    rate, p99 = (
        re.search(r"Requests/sec:\s+(\S+)", report),
        re.search(r"99%\s+([\d.]+)(\w+)", report),
    )
    if not rate or not p99 or "errors" in report or "Non-2xx" in report:
        raise RuntimeError(f"wrk saw errors:\n{report}")
    return float(rate[1]), float(p99[1]) * {"us": 1, "ms": 1e3, "s": 1e6}[p99[2]]


def _output(command: list[str], seconds: float, cwd: Path | None = None) -> str:
    limit = seconds + PATIENCE
    return subprocess.check_output([*PINNED, *command], text=True, timeout=limit, cwd=cwd)
