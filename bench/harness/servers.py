"""Starts each server with one worker and its best configuration for a scenario."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .assets import BODY, SECRET
from .databases import database

ROOT = Path(__file__).resolve().parents[2]
RUNNER = Path(os.environ.get("SERVER_RUNNER", ROOT / "target/release/server_runner")).resolve()
TOOLS = ROOT / "bench/target/release"
SERVER_CPU, LOAD_CPU = os.environ.get("BENCH_CPUS", "0,1").split(",")


@dataclass(frozen=True)
class Scenario:
    """What a server must be set up to do, beside answering /health."""

    http2: bool = False
    http3: bool = False
    tls: bool = False
    pipelined: bool = False
    files: bool = False
    # The server that stands behind it, if it is a proxy.
    proxy: str = ""
    access_log: bool = False
    routes: int = 0
    database: str = ""


@dataclass(frozen=True)
class Place:
    """Where one server runs."""

    port: int
    home: Path
    assets: Path
    upstream: int
    database_url: str


@dataclass(frozen=True)
class Server:
    """A running server. Every one is a single process."""

    pid: int
    port: int

    def cpu_ns(self) -> int:
        tasks = Path(f"/proc/{self.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks)

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")


Command = Callable[[Scenario, Place], list[str]]


def reactor(**settings: Any) -> Command:
    def command(scenario: Scenario, place: Place) -> list[str]:
        respond = {"body": BODY, "content_type": "application/json"}
        routes: list[dict[str, Any]] = [{"path": "/echo", "echo": {}}]
        routes += [{"path": f"/api/r{n}/:id", "respond": respond} for n in range(scenario.routes)]
        if scenario.files:
            routes.append({"path": "/*path", "files": {"root": str(place.assets)}})
        if scenario.proxy:
            upstreams = [f"http://127.0.0.1:{place.upstream}"]
            proxy = {"upstreams": upstreams}
            routes.append({"path": "/api/*path", "max_body_size": 0, "proxy": proxy})
        access = {"enabled": scenario.access_log, "file": str(place.home / "access.log")}
        config = {
            "bind_port": place.port,
            "worker_threads": 1,
            "max_connections": 16000,
            "log": {"level": "warn", "max_files": 1, "access": access},
            "tls": {
                "enabled": scenario.tls,
                "cert_file": str(place.assets / "cert.pem"),
                "key_file": str(place.assets / "key.pem"),
            },
            "http3": {"enabled": scenario.http3},
            "routes": routes,
        }
        (place.home / "server.json").write_text(json.dumps(config | settings))
        return [str(RUNNER), "start", "-c", "server.json", "-P", "server.pid"]

    return command


def limited(is_shared: bool) -> Command:
    """The one client is never refused."""

    def command(scenario: Scenario, place: Place) -> list[str]:
        zones = [{"name": "all", "rate": 1_000_000, "capacity": 10_000}]
        redis = place.database_url if is_shared else None
        return reactor(rate_limit={"enabled": True, "zones": zones, "redis": redis})(
            scenario, place
        )

    return command


def sampled(scenario: Scenario, place: Place) -> list[str]:
    """The scenario's upstream stands in for the collector."""
    tracing = {"endpoint": f"http://127.0.0.1:{place.upstream}", "sample_ratio": 0.01}
    return reactor(tracing=tracing)(scenario, place)


# Nothing goes to disk, and the pieces are as large as ours.
STREAMING = (
    "client_max_body_size 0; proxy_request_buffering off; proxy_buffering off;"
    " client_body_buffer_size 256k; proxy_buffer_size 256k; proxy_buffers 4 256k;"
)


def nginx(scenario: Scenario, place: Place) -> list[str]:
    answer = f"default_type application/json; return 200 '{BODY}';"
    locations = [f"location /api/r{n}/ {{ {answer} }}" for n in range(scenario.routes)]
    if scenario.proxy:
        locations.append(
            "location /api/ { proxy_pass http://app; proxy_http_version 1.1;"
            ' proxy_set_header Connection ""; proxy_set_header Host $host;'
            " proxy_set_header X-Forwarded-For $remote_addr;"
            " proxy_set_header X-Forwarded-Proto $scheme;"
            " proxy_set_header X-Forwarded-Host $host;"
            f" {STREAMING * (scenario.proxy == 'swap')} }}"
        )
    log = f"{place.home}/access.log combined buffer=64k" if scenario.access_log else "off"
    options = ("ssl " if scenario.tls else "") + ("http2" if scenario.http2 else "")
    (place.home / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{ worker_connections 16000; }}
        http {{
            log_not_found off; access_log {log}; server_tokens off;
            keepalive_requests 2000000000; keepalive_timeout 300;
            sendfile on; tcp_nopush on; open_file_cache max=100;
            ssl_protocols TLSv1.3;
            ssl_certificate {place.assets}/cert.pem; ssl_certificate_key {place.assets}/key.pem;
            upstream app {{
                server 127.0.0.1:{place.upstream or 1};
                keepalive 256; keepalive_requests 2000000000;
            }}
            server {{
                listen 127.0.0.1:{place.port} backlog=4096 {options};
                root {place.assets};
                location = /health {{ {answer} }}
                # Corking costs more than it saves on a large file over loopback.
                location = /1m.bin {{ tcp_nopush off; }}
                {" ".join(locations)}
            }}
        }}""")
    return ["nginx", "-e", "stderr", "-p", str(place.home), "-c", "nginx.conf"]


def h2o(scenario: Scenario, place: Place) -> list[str]:
    """h2o has no handler for a fixed response. A small file is its cheapest way to give one."""
    answer = {"file.file": str(place.assets / "health.json")}
    paths: dict[str, Any] = {"/health": answer, "/": {"file.dir": str(place.assets)}}
    listen: dict[str, Any] = {"host": "127.0.0.1", "port": place.port}
    if scenario.tls:
        listen["ssl"] = {
            "certificate-file": str(place.assets / "cert.pem"),
            "key-file": str(place.assets / "key.pem"),
            "ocsp-update-interval": 0,
        }
    config = {
        "num-threads": 1,
        "max-connections": 16000,
        "http1-request-timeout": 300,
        "file.etag": "OFF",
        "listen": listen,
        "hosts": {"default": {"paths": paths}},
    }
    if scenario.access_log:
        config["access-log"] = str(place.home / "access.log")
    # JSON is YAML.
    (place.home / "h2o.conf").write_text(json.dumps(config))
    return ["h2o", "-c", "h2o.conf"]


def haproxy(scenario: Scenario, place: Place) -> list[str]:
    is_bulk = scenario.proxy == "swap"
    tls = f"ssl crt {place.assets}/both.pem alpn h2,http/1.1" * scenario.tls
    (place.home / "haproxy.cfg").write_text(f"""
        global
            nbthread 1
            maxconn 4000
            tune.pipesize {1 << 20}
            tune.bufsize {65536 if is_bulk else 16384}
        listen site
            mode http
            bind 127.0.0.1:{place.port} {tls}
            timeout connect 5s
            timeout client 300s
            timeout server 300s
            {"option splice-request" * is_bulk}
            {"option splice-response" * is_bulk}
            option forwardfor
            http-request set-header X-Forwarded-Proto {"https" if scenario.tls else "http"}
            http-request set-header X-Forwarded-Host %[req.hdr(host)]
            http-reuse always
            server app 127.0.0.1:{place.upstream}\n""")
    return ["haproxy", "-db", "-f", "haproxy.cfg"]


def caddy(scenario: Scenario, place: Place) -> list[str]:
    """It orders no certificate, has no admin port, and keeps its state in the scratch folder."""
    answer = {"handler": "static_response", "body": BODY}
    answer_as_json = answer | {"headers": {"Content-Type": ["application/json"]}}
    files = {"handler": "file_server", "root": str(place.assets)}
    site = {
        "listen": [f"127.0.0.1:{place.port}"],
        "protocols": ["h3"],
        "automatic_https": {"disable": True},
        "tls_connection_policies": [{}],
        "routes": [{"handle": [files if scenario.files else answer_as_json]}],
    }
    pair = {"certificate": str(place.assets / "cert.pem"), "key": str(place.assets / "key.pem")}
    config = {
        "admin": {"disabled": True, "config": {"persist": False}},
        "storage": {"module": "file_system", "root": str(place.home)},
        "apps": {
            "http": {"servers": {"site": site}},
            "tls": {"certificates": {"load_files": [pair]}, "disable_ocsp_stapling": True},
        },
    }
    (place.home / "caddy.json").write_text(json.dumps(config))
    homes = [f"XDG_{kind}_HOME={place.home}" for kind in ["DATA", "CONFIG"]]
    return ["env", *homes, "caddy", "run", "--config", "caddy.json"]


def ngtcp2(_: Scenario, place: Place) -> list[str]:
    """The library's example server. It serves files only, and maps each into memory once."""
    keys = [str(place.assets / name) for name in ["key.pem", "cert.pem"]]
    options = ["--quiet", f"--htdocs={place.assets}"]
    return ["gtlsserver", *options, "127.0.0.1", str(place.port), *keys]


def on_overlay(scenario: Scenario, place: Place) -> list[str]:
    """As in a container: the files are the lower layer of a mount that only this process sees."""
    for name in ["upper", "work", "merged"]:
        (place.home / name).mkdir()
    mount = (
        f"mount -t overlay overlay -o lowerdir={place.assets},upperdir=upper,workdir=work merged"
    )
    server = reactor()(scenario, replace(place, assets=place.home / "merged"))
    return ["unshare", "-rm", "sh", "-c", f'{mount} && exec "$@"', "sh", *server]


def rust_peer(program: str, *more: str) -> Command:
    def command(scenario: Scenario, place: Place) -> list[str]:
        mode = "h2" if scenario.http2 else "pipelined" if scenario.pipelined else "h1"
        return [str(TOOLS / program), str(place.port), mode, *more]

    return command


def application(example: str, place: Place) -> list[str]:
    config: dict[str, Any] = {"worker_threads": 1, "log": {"level": "warn"}}
    if place.database_url:
        config["database"] = {"url": place.database_url}
    (place.home / "server.json").write_text(json.dumps(config | {"bind_port": place.port}))
    program = ROOT / "target/release/examples" / example
    return [str(program), "start", "-c", "server.json", "-P", "server.pid"]


def axum(driver: str) -> Command:
    return lambda _, place: [str(TOOLS / "axum_peer"), str(place.port), driver, place.database_url]


SERVERS: dict[str, Command] = {
    "reactor_server": reactor(),
    "epoll": reactor(io_backend="epoll"),
    "metrics on": reactor(metrics={"enabled": True}),
    "own limits": limited(is_shared=False),
    "shared limits": limited(is_shared=True),
    "1% sampled": sampled,
    "two workers": reactor(worker_threads=2),
    "wide limits": reactor(max_header_size=0, http2={"max_concurrent_streams": 1000}),
    "fortunes": lambda _, place: application("fortunes", place),
    "catalogue": lambda _, place: application("catalogue", place),
    "shop": lambda _, place: application("shop", place),
    "on overlayfs": on_overlay,
    "axum + tokio-postgres": axum("tokio-postgres"),
    "axum + sqlx": axum("sqlx"),
    "nginx": nginx,
    "h2o": h2o,
    "Caddy": caddy,
    "ngtcp2": ngtcp2,
    "hyper": rust_peer("hyper_peer"),
    "actix-web": rust_peer("actix_peer"),
    "HAProxy": haproxy,
    "may_minihttp": rust_peer("may_peer"),
    "ntex": rust_peer("ntex_peer"),
    "xitca-web": rust_peer("xitca_peer"),
    "xitca-web, io_uring": rust_peer("xitca_peer", "io_uring"),
    "axum": rust_peer("axum_shop"),
    "Bun": lambda _, place: ["bun", str(ROOT / "bench/bun_peer.js"), str(place.port)],
    "swap": rust_peer("swap_upstream"),
    "monoio loop": rust_peer("monoio_loop"),
    "fastwebsockets": rust_peer("fastwebsockets_peer"),
}


@contextmanager
def scratch() -> Iterator[Path]:
    """A folder that h2o can still read once it has given up root."""
    folder = Path(tempfile.mkdtemp(prefix="bench-"))
    folder.chmod(0o755)
    try:
        yield folder
    finally:
        shutil.rmtree(folder)


@contextmanager
def serve(name: str, scenario: Scenario, assets: Path, cpu: str = SERVER_CPU) -> Iterator[Server]:
    """Runs one server. It gets an upstream or a database of its own, on the generators' CPU."""
    if scenario.proxy:
        with (
            serve(scenario.proxy, Scenario(), assets, LOAD_CPU) as upstream,
            _launch(name, scenario, assets, cpu, upstream.port) as server,
        ):
            yield server
    else:
        with _launch(name, scenario, assets, cpu, 0) as server:
            yield server


@contextmanager
def _launch(
    name: str, scenario: Scenario, assets: Path, cpu: str, upstream: int
) -> Iterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with (
        scratch() as home,
        database(scenario.database, home, LOAD_CPU) as url,
        (home / "output").open("w") as output,
    ):
        command = SERVERS[name](scenario, Place(port, home, assets, upstream, url))
        env = os.environ | {"SHOP_SECRET": SECRET, "DO_NOT_TRACK": "1"}
        process = subprocess.Popen(
            ["taskset", "-c", cpu, *command], cwd=home, env=env, stdout=output, stderr=output
        )
        try:
            deadline = time.monotonic() + 10
            while not (_has_udp if scenario.http3 else _listens)(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{name} did not start:\n{(home / 'output').read_text()}")
                time.sleep(0.02)
            yield Server(process.pid, port)
            if "rate limits fall back" in (home / "output").read_text():
                raise RuntimeError(f"{name} did without Redis, so its figure is not what it says")
        finally:
            process.kill()
            process.wait()


def _listens(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def _has_udp(port: int) -> bool:
    return f":{port:04X} 00000000:0000" in Path("/proc/net/udp").read_text()
