"""What is measured on one server at a time: throughput, latency, and the cost of being idle."""

import socket
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import quantiles
from threading import Barrier

from .loads import Run, own, wrk
from .servers import TOOLS, Scenario, Server, serve

NAMES = ["reactor_server", "epoll", "nginx", "h2o", "hyper", "actix-web"]
SERVE_FILES = NAMES[:4]
IDLE_CONNECTIONS = 5000
LIGHT_RATE = 5000

Table = list[list[str]]


def latency(assets: Path, rounds: int, seconds: float) -> Table:
    """The servers take turns in each round, so that a slow spell of the machine is shared."""
    with ExitStack() as stack:
        scenario = Scenario(files=True)
        servers = {name: stack.enter_context(serve(name, scenario, assets)) for name in NAMES}
        closed_loop = {name: wrk(server, 2) for name, server in servers.items()}
        rate = int(min(throughput for throughput, _ in closed_loop.values()) / 2)
        loads = {
            f"p99 at {rate:,} a second": (f"--rate {rate}", NAMES),
            "p99 beside a pipeline": (f"--rate {LIGHT_RATE} --beside /health --depth 1000", NAMES),
            "p99 beside a download": (f"--rate {LIGHT_RATE} --beside /64m.bin", SERVE_FILES),
        }
        samples: dict[tuple[str, str], list[float]] = {}
        # Many short rounds: one stall of a shared machine decides the round that it falls in.
        for _ in range(rounds * 5):
            for title, (options, names) in loads.items():
                load = own(f"latency {options}", per_request=False)
                for name in names:
                    figure = load(Run(servers[name], assets, seconds / 5, Barrier(1)))
                    samples.setdefault((name, title), []).append(figure / 1000)
    table = [["Server", "wrk requests a second", "wrk p99", *loads]]
    for name, (throughput, p99) in closed_loop.items():
        found = [samples.get((name, title)) for title in loads]
        cells = [_quartiles(figures) if figures else "" for figures in found]
        table.append([name, f"{throughput:,.0f}", f"{p99:,.0f} µs"])
        table[-1] += cells
    return table


def _quartiles(figures: list[float]) -> str:
    low, middle, high = quantiles(figures, n=4)
    return f"{middle:,.0f} µs ({low:,.0f}–{high:,.0f})"


def idle(assets: Path) -> Table:
    table = [["Server", "Resident bytes per idle connection", "CPU while they idle"]]
    for name in NAMES:
        with serve(name, Scenario(), assets) as server, ExitStack() as connections:
            # The first request loads code and sets buffers up, whatever the number that follow.
            connections.enter_context(_one_request(server))
            before = server.resident_bytes()
            for _ in range(IDLE_CONNECTIONS):
                connections.enter_context(_one_request(server))
            time.sleep(0.5)
            cpu_before = server.cpu_ns()
            time.sleep(2)
            share = (server.cpu_ns() - cpu_before) / 2e9
            grown = (server.resident_bytes() - before) / IDLE_CONNECTIONS
        table.append([name, f"{grown:,.0f}", f"{share:.3%}"])
    return table


def providers(assets: Path) -> Table:
    report = subprocess.check_output([TOOLS / "providers"], cwd=assets, text=True)
    return [line.split("\t") for line in report.splitlines()]


def _one_request(server: Server) -> socket.socket:
    client = socket.create_connection(("127.0.0.1", server.port), timeout=10)
    client.sendall(b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n")
    if not client.recv(4096).startswith(b"HTTP/1.1 200"):
        raise RuntimeError("/health failed")
    return client
