"""Turns results into Markdown tables and a chart, and puts them into the performance page."""

import os
import platform
import re
import subprocess
import tomllib
from html import escape
from pathlib import Path
from statistics import median

from .cpu import Result
from .servers import ROOT

CPU_COLUMNS = ["Workload", "Against", "Ratio", "Range", "Target", "µs, ours / theirs"]


def cpu_row(result: Result) -> list[str]:
    peers = result.workload.peers
    target = peers.get(result.peer, next(iter(peers.values())))
    ratio = round(median(result.ratios), 2)
    verdict = "" if target is None else f"≤ {target:.2f}" + (", **missed**" * (ratio > target))
    return [
        result.workload.title,
        result.peer,
        f"{ratio:.2f}",
        f"{min(result.ratios):.2f}–{max(result.ratios):.2f}",
        verdict,
        f"{result.ours_ns / 1000:.2f} / {result.theirs_ns / 1000:.2f}",
    ]


def page_table(results: list[Result]) -> str:
    """Our own targets are of no use to a reader."""
    rows = [CPU_COLUMNS, *map(cpu_row, results)]
    return markdown([[*row[:4], row[5]] for row in rows])


def against_the_best(results: list[Result]) -> list[Result]:
    """For each workload, the real server that does it most cheaply."""
    hardest: dict[str, Result] = {}
    for result in sorted(results, key=lambda result: median(result.ratios)):
        if result.peer != "monoio loop":
            hardest[result.workload.key] = result
    return sorted(hardest.values(), key=results.index)


def line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def markdown(table: list[list[str]]) -> str:
    return "\n".join(line(row) for row in [table[0], ["---"] * len(table[0]), *table[1:]])


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    kernel = ".".join(platform.release().split(".")[:2])
    versions = [f"{name} {_version(name, flag)}" for name, flag in _PROGRAMS]
    query = ["dpkg-query", "-W", "-f", "${source:Upstream-Version}", "ngtcp2-server"]
    versions.append(f"ngtcp2 {subprocess.check_output(query, text=True).partition('+')[0]}")
    for package in tomllib.loads((ROOT / "bench/Cargo.lock").read_text())["package"]:
        if package["name"] in _CRATES:
            versions.append(f"{package['name']} {package['version']}")
    cpu = model[1] if model else platform.machine()
    return f"Measured on {cpu}, {os.cpu_count()} CPUs, Linux {kernel}, with {', '.join(versions)}."


_CRATES = [
    "actix-web",
    "axum",
    "fastwebsockets",
    "hyper",
    "may_minihttp",
    "monoio",
    "ntex",
    "sqlx",
    "tokio",
    "tokio-postgres",
    "xitca-web",
]
_PROGRAMS = [("rustc", "-V"), ("nginx", "-v"), ("h2o", "-v"), ("haproxy", "-v"), ("bun", "-v")]
_PROGRAMS += [("caddy", "version"), ("h2load", "--version")]


def _version(program: str, flag: str) -> str:
    text = subprocess.check_output([program, flag], stderr=subprocess.STDOUT, text=True)
    return str(re.findall(r"\d+\.\d+\.\d+", text)[0])


def chart(results: list[Result]) -> str:
    """One bar for each workload."""
    rows = against_the_best(results)
    left, scale, top, step = 380, 260, 56, 24
    bottom = top + step * len(rows)
    parts = [
        (
            '<svg xmlns="http://www.w3.org/2000/svg" font-family="sans-serif" font-size="13"'
            f' width="860" height="{bottom + 14}" fill="#1f2328">'
        ),
        '<rect width="100%" height="100%" fill="#fff"/>',
        (
            '<text x="12" y="24" font-size="15" font-weight="bold">CPU time per request, relative'
            " to the cheapest peer (shorter is better)</text>"
        ),
        f'<path d="M{left + scale} {top - 6}V{bottom}" stroke="#59636e" stroke-dasharray="4"/>',
        f'<text x="{left + scale}" y="{top - 11}" text-anchor="middle">peer = 1</text>',
    ]
    for index, result in enumerate(rows):
        y, ratio = top + step * index, median(result.ratios)
        title, colour = escape(result.workload.title), "#0969da" if ratio <= 1 else "#cf222e"
        parts += [
            f'<text x="{left - 8}" y="{y + 13}" text-anchor="end">{title}</text>',
            f'<rect x="{left}" y="{y}" width="{ratio * scale:.0f}" height="17" fill="{colour}"/>',
            (
                f'<text x="{left + max(ratio, 1) * scale + 8:.0f}" y="{y + 13}">'
                f"{ratio:.2f}× {escape(result.peer)}</text>"
            ),
        ]
    return "\n".join([*parts, "</svg>\n"])


def publish(sections: dict[str, str], svg: str) -> None:
    """Replaces what stands between each section's two markers."""
    page = ROOT / "docs/performance.md"
    text = page.read_text()
    for name, content in sections.items():
        start, end = f"<!-- {name} -->\n", f"\n<!-- /{name} -->"
        text = text[: text.index(start)] + start + content + text[text.index(end) :]
    page.write_text(text)
    (ROOT / "docs/performance.svg").write_text(svg)
