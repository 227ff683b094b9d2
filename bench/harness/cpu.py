"""CPU time per request, as the ratio between two servers that run at the same moment."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from threading import Barrier

from .assets import TREE, token, warm
from .loads import Load, Run, h2load, own
from .servers import Scenario, serve

US = "reactor_server"


@dataclass(frozen=True)
class Workload:
    key: str
    title: str
    load: Load
    # Each peer, with the ratio that we aim to stay under, if there is one.
    peers: dict[str, float | None]
    scenario: Scenario = field(default_factory=Scenario)
    subject: str = US
    # Where a server is compared with itself under another load: that load, and its name.
    baseline: tuple[Load, str] | None = None


@dataclass(frozen=True)
class Result:
    workload: Workload
    peer: str
    ours_ns: float
    theirs_ns: float
    ratios: list[float]


KEEP_ALIVE = h2load("--h1 -c256")
# Each round opens its connections anew, so every server should do the same handshake.
ONE_GROUP = "--groups=P-256"
VARIED = "--browser --target /health?id={}"
THOUSAND = (own("h1 --connections 1000"), "1,000 connections")
TEN_THOUSAND = own("h1 --connections 10000")
FRAMEWORKS: dict[str, float | None] = dict.fromkeys(
    ["actix-web", "axum", "ntex", "xitca-web", "xitca-web, io_uring", "monoio loop"]
)
PROXIES: dict[str, float | None] = {"nginx": 0.90, "HAProxy": 0.90}
ORDER = (
    "-d order.json -H 'Content-Type: application/json' -H 'Origin: https://shop.example.com'"
    f" -H 'Authorization: Bearer {token()}'"
)

AGAINST_PEERS = [
    Workload(
        "h1",
        "HTTP/1.1 keep-alive",
        KEEP_ALIVE,
        {"h2o": 0.95, "nginx": 0.90, "hyper": 0.85, "may_minihttp": 0.85} | FRAMEWORKS,
    ),
    Workload(
        "pipelined",
        "HTTP/1.1 pipelined ×16",
        h2load("--h1 -c64 -m16"),
        {"nginx": 0.18, "hyper": 0.70, "may_minihttp": 0.90} | FRAMEWORKS,
        Scenario(pipelined=True),
    ),
    Workload(
        "h1-tls",
        "HTTP/1.1 over TLS",
        h2load(f"--h1 -c256 {ONE_GROUP}", scheme="https"),
        {"h2o": 0.90, "nginx": None},
        Scenario(tls=True),
    ),
    Workload(
        "h2c",
        "h2c, 32 streams",
        h2load("-c64 -m32"),
        {"h2o": 0.80, "nginx": None, "hyper": None},
        Scenario(http2=True),
    ),
    Workload(
        "h2-tls",
        "HTTP/2 over TLS",
        h2load(f"-c64 -m32 {ONE_GROUP}", scheme="https"),
        {"h2o": 0.85, "nginx": None},
        Scenario(http2=True, tls=True),
    ),
    Workload(
        "h3",
        "HTTP/3, 8 streams",
        own("h3 --connections 16 --streams 8 --size 40"),
        {"Caddy": 0.40},
        Scenario(http3=True, tls=True),
    ),
    Workload(
        "h3-single",
        "HTTP/3, one request at a time",
        own("h3 --connections 64 --size 40"),
        {"Caddy": 0.40},
        Scenario(http3=True, tls=True),
    ),
    Workload(
        "ws-64",
        "WebSocket echo, 64 B",
        own("websocket --target /echo --size 64"),
        {"fastwebsockets": 0.90},
    ),
    Workload(
        "ws-16k",
        "WebSocket echo, 16 KiB",
        own("websocket --target /echo --size 16384"),
        {"fastwebsockets": 0.90},
    ),
    Workload(
        "file-4k",
        "File, 4 KiB",
        h2load("--h1 -c64", "/4k.bin"),
        {"h2o": 0.95, "nginx": 1.1},
        Scenario(files=True),
    ),
    Workload(
        "file-1m",
        "File, 1 MiB",
        h2load("--h1 -c8", "/1m.bin"),
        {"nginx": 1.0, "h2o": None},
        Scenario(files=True),
    ),
    Workload(
        "file-1m-tls",
        "File, 1 MiB, over TLS",
        h2load(f"--h1 -c8 {ONE_GROUP}", "/1m.bin", scheme="https"),
        {"h2o": 0.90, "nginx": None},
        Scenario(files=True, tls=True),
    ),
    Workload(
        "h2-file-100k-tls",
        "File, 100 KiB, HTTP/2 over TLS",
        h2load(f"-c8 -m8 {ONE_GROUP}", "/100k.bin", scheme="https"),
        {"h2o": 0.85, "nginx": None},
        Scenario(files=True, http2=True, tls=True),
    ),
    Workload(
        "h3-file-1m",
        "File, 1 MiB, HTTP/3",
        own(f"h3 --connections 8 --target /1m.bin --size {1 << 20}"),
        {"Caddy": 0.80, "ngtcp2": 1.0},
        Scenario(files=True, http3=True, tls=True),
    ),
    # One connection, since all of h2load's would ask for the same path at the same time.
    Workload(
        "h2-tree",
        "20,000 small files, h2c",
        h2load("-c1 -m32", *(f"/full/{path}" for path in TREE)),
        {"h2o": 1.0, "nginx": None},
        Scenario(files=True, http2=True),
    ),
    Workload(
        "h1-tree",
        "20,000 small files, HTTP/1.1",
        own("h1 --connections 32 --target /full/{tree}"),
        {"h2o": 1.0, "nginx": None},
        Scenario(files=True),
    ),
    Workload(
        "h2-missing",
        "20,000 missing files, h2c",
        h2load("-c1 -m32", *(f"/empty/{path}" for path in TREE), status="4xx"),
        {"h2o": 1.0, "nginx": None},
        Scenario(files=True, http2=True),
    ),
    Workload(
        "proxy",
        "Proxied request",
        h2load("--h1 -c64", "/api/health"),
        PROXIES,
        Scenario(proxy="monoio loop"),
    ),
    Workload(
        "proxy-h2-tls",
        "Proxied request, HTTP/2 over TLS in front",
        h2load(f"-c8 -m8 {ONE_GROUP}", "/api/health", scheme="https"),
        PROXIES,
        Scenario(proxy="monoio loop", http2=True, tls=True),
    ),
    Workload(
        "proxy-1m",
        "Proxied, 1 MiB each way",
        h2load("--h1 -c8 -d 1m.bin", "/api/swap"),
        PROXIES,
        Scenario(proxy="swap"),
    ),
    Workload(
        "proxy-1m-h2-tls",
        "Proxied, 1 MiB each way, HTTP/2 over TLS in front",
        h2load(f"-c8 -d 1m.bin {ONE_GROUP}", "/api/swap", scheme="https"),
        PROXIES,
        Scenario(proxy="swap", http2=True, tls=True),
    ),
    Workload(
        "application",
        "10 KB of JSON each way, behind middleware",
        h2load(f"--h1 -c64 {ORDER}", "/quotes"),
        {"axum": 0.70},
        subject="shop",
    ),
    Workload(
        "broadcast",
        "One message to 1,000 WebSockets",
        own("broadcast --target /feed --connections 1000"),
        {"Bun": 0.90},
        subject="shop",
    ),
    Workload("connect", "Connection per request", own("connect --connections 16"), {"nginx": 1.0}),
    Workload(
        "handshake",
        "Full TLS handshake, X25519",
        own("handshake --connections 16 --x25519"),
        {"nginx": 1.0},
        Scenario(tls=True),
    ),
    Workload(
        "handshake-p384",
        "Full TLS handshake, P-384 also offered",
        own("handshake --connections 16"),
        {"nginx": 1.0},
        Scenario(tls=True),
    ),
    Workload(
        "h1-browser",
        "HTTP/1.1, browser headers, changing values",
        own(f"h1 --connections 256 {VARIED}"),
        {"h2o": 1.0, "nginx": 1.0, "hyper": 1.0},
    ),
    Workload(
        "h2-browser",
        "h2c, browser headers, changing values",
        own(f"h2 {VARIED}"),
        {"h2o": 1.0},
        Scenario(http2=True),
    ),
    Workload(
        "routes",
        "200 routes, changing paths",
        own("h1 --connections 256 --target /api/r{route}/{}"),
        {"nginx": 1.0},
        Scenario(routes=200),
    ),
    Workload(
        "access-log",
        "Access log on",
        KEEP_ALIVE,
        {"nginx": 1.0, "h2o": 1.0},
        Scenario(access_log=True),
    ),
]

PIPELINED, SQLX = "axum + tokio-postgres", "axum + sqlx"


def _data(key: str, title: str, path: str, kind: str, peers: dict[str, float | None]) -> Workload:
    load = h2load("--h1 -c64", path)
    return Workload(key, title, load, peers, Scenario(database=kind), subject="fortunes")


TWENTY = "?queries=20"
AGAINST_AXUM = [
    _data("db", "PostgreSQL, one row", "/db", "postgres", {PIPELINED: 0.65, SQLX: 0.30}),
    _data("queries", "PostgreSQL, 20 rows", f"/queries{TWENTY}", "postgres", {PIPELINED: 0.50}),
    _data("fortunes", "PostgreSQL, fortunes", "/fortunes", "postgres", {PIPELINED: 1.0}),
    _data("updates", "PostgreSQL, 20 updates", f"/updates{TWENTY}", "postgres", {PIPELINED: 1.0}),
    _data("sqlite-db", "SQLite, one row", "/db", "sqlite", {SQLX: 1.0}),
    _data("sqlite-queries", "SQLite, 20 rows", f"/queries{TWENTY}", "sqlite", {SQLX: 1.0}),
    _data("sqlite-fortunes", "SQLite, fortunes", "/fortunes", "sqlite", {SQLX: 1.0}),
    Workload(
        "models",
        "PostgreSQL, 1,000 models with a relation",
        h2load("--h1 -c8", "/models"),
        {"catalogue": 1.2},
        Scenario(database="postgres"),
        subject="catalogue",
        baseline=(h2load("--h1 -c8", "/by-hand"), "hand-written SQL"),
    ),
]

AGAINST_OURSELVES = [
    Workload("noise", "The same server twice", KEEP_ALIVE, {US: None}),
    Workload("epoll", "epoll back end", KEEP_ALIVE, {US: None, "nginx": None}, subject="epoll"),
    Workload("metrics", "Metrics on", KEEP_ALIVE, {US: 1.03}, subject="metrics on"),
    Workload(
        "limits",
        "Rate limits shared through Redis",
        KEEP_ALIVE,
        {"own limits": 1.05},
        Scenario(database="redis"),
        subject="shared limits",
    ),
    Workload(
        "tracing",
        "Tracing, 1% sampled",
        KEEP_ALIVE,
        {US: 1.05},
        Scenario(proxy="swap"),
        subject="1% sampled",
    ),
    Workload("workers", "Two workers on one CPU", KEEP_ALIVE, {US: 1.1}, subject="two workers"),
    Workload(
        "overlay",
        "A file of 200 KB on overlayfs",
        h2load("--h1 -c8", "/200k.bin"),
        {US: 1.1},
        Scenario(files=True),
        subject="on overlayfs",
    ),
    Workload("10k", "10,000 connections", TEN_THOUSAND, {US: 1.15}, baseline=THOUSAND),
    Workload(
        "10k-nginx",
        "nginx at 10,000 connections",
        TEN_THOUSAND,
        {"nginx": None},
        subject="nginx",
        baseline=THOUSAND,
    ),
]


def compare(workload: Workload, peer: str, assets: Path, rounds: int, seconds: float) -> Result:
    """Both servers share one CPU and both generators another, so noise hits them alike."""
    their_load = workload.baseline[0] if workload.baseline else workload.load
    pairs = []
    if workload.scenario.files:
        warm(assets)
    with (
        serve(workload.subject, workload.scenario, assets) as ours,
        serve(peer, workload.scenario, assets) as theirs,
        ThreadPoolExecutor(2) as pool,
    ):
        for _ in range(rounds):
            barrier = Barrier(2)
            first = pool.submit(workload.load, Run(ours, assets, seconds, barrier))
            second = pool.submit(their_load, Run(theirs, assets, seconds, barrier))
            pairs.append((first.result(), second.result()))
    return Result(
        workload,
        workload.baseline[1] if workload.baseline else peer,
        median(a for a, _ in pairs),
        median(b for _, b in pairs),
        [a / b for a, b in pairs],
    )
