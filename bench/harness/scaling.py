"""What ten times as much of one thing costs. Ten times the time is linear, and less is better."""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from http.client import HTTPResponse
from pathlib import Path
from threading import Barrier

from .loads import Run, h2load, own
from .servers import Scenario, Server, serve

REPEATS = 300
SERVER = "wide limits"


@dataclass(frozen=True)
class Case:
    title: str
    count: int
    # The server's CPU nanoseconds for one message with that count.
    measure: Callable[[int, Server, Path], float]
    counts_routes: bool = False


def _exchanges(
    request: Callable[[int], bytes], status: int, count: int, server: Server, _: Path
) -> float:
    message = request(count)
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as client:
        before = server.cpu_ns()
        for _round in range(REPEATS):
            client.sendall(message)
            response = HTTPResponse(client)
            response.begin()
            response.read()
            if response.status != status:
                raise RuntimeError(f"status {response.status}")
        return (server.cpu_ns() - before) / REPEATS


def _headers(count: int) -> bytes:
    fields = b"".join(b"x-%d: value\r\n" % n for n in range(count))
    return b"GET /health HTTP/1.1\r\nHost: h\r\n%s\r\n" % fields


def _chunks(count: int) -> bytes:
    head = b"POST /echo HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n"
    return head + b"8\r\n12345678\r\n" * count + b"0\r\n\r\n"


def _ranges(count: int) -> bytes:
    ranges = b",".join(b"%d-%d" % (n * 16, n * 16 + 7) for n in range(count))
    return b"GET /4k.bin HTTP/1.1\r\nHost: h\r\nRange: bytes=%s\r\n\r\n" % ranges


def _fragments(count: int, server: Server, _: Path) -> float:
    """Each message is `count` fragments of one byte, under a mask of zeros."""
    starts = [b"\x02", *[b"\x00"] * (count - 2), b"\x80"]
    message = b"".join(start + b"\x81\0\0\0\0x" for start in starts)
    echo = b"\x82\x7e" + count.to_bytes(2) + b"x" * count
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as client:
        client.sendall(
            b"GET /echo HTTP/1.1\r\nHost: h\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"
            b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )
        client.recv(4096)
        reader, before = client.makefile("rb"), server.cpu_ns()
        for _round in range(REPEATS):
            client.sendall(message)
            if reader.read(len(echo)) != echo:
                raise RuntimeError("the echo differs")
        return (server.cpu_ns() - before) / REPEATS


def _streams(count: int, server: Server, assets: Path) -> float:
    return count * h2load(f"-c1 -m{count}")(Run(server, assets, 1, Barrier(1)))


def _routes(_: int, server: Server, assets: Path) -> float:
    return own("h1 --target /api/r{route}/{}")(Run(server, assets, 1, Barrier(1)))


CASES = [
    Case("Headers in a request", 100, partial(_exchanges, _headers, 200)),
    Case("Chunks in a body", 1000, partial(_exchanges, _chunks, 200)),
    Case("Fragments in a WebSocket message", 1000, _fragments),
    Case("Streams open at once", 100, _streams),
    Case("Ranges in a request", 25, partial(_exchanges, _ranges, 206)),
    Case("Routes in the table", 200, _routes, counts_routes=True),
]


def table(assets: Path) -> list[list[str]]:
    rows = [["What", "Counts", "CPU time, µs", "Factor", "Resident memory, MiB"]]
    for case in CASES:
        (few, small), (many, large) = (_run(case, n, assets) for n in (case.count, case.count * 10))
        rows.append(
            [
                case.title,
                f"{case.count:,} and {case.count * 10:,}",
                f"{few / 1000:.0f} and {many / 1000:.0f}",
                f"{many / few:.1f}",
                f"{small / 2**20:.1f} and {large / 2**20:.1f}",
            ]
        )
    return rows


def _run(case: Case, count: int, assets: Path) -> tuple[float, int]:
    scenario = Scenario(files=True, routes=count if case.counts_routes else 0)
    with serve(SERVER, scenario, assets) as server:
        return min(case.measure(count, server, assets) for _ in range(3)), server.resident_bytes()
