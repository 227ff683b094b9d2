"""Runs the benchmarks. A full run also rewrites the figures in docs/."""

import argparse
import resource
from pathlib import Path

from . import alone, cpu, instructions, report, scaling, testkit
from .assets import make_assets
from .servers import scratch

GROUPS = {"peers": cpu.AGAINST_PEERS, "data": cpu.AGAINST_AXUM, "ourselves": cpu.AGAINST_OURSELVES}


def main() -> None:
    keys = [workload.key for workloads in GROUPS.values() for workload in workloads]
    keys += ["latency", "idle", "providers", "scaling", "instructions", "testkit"]
    parser = argparse.ArgumentParser(prog="harness", description=__doc__)
    parser.add_argument("only", nargs="*", metavar="KEY[:PEER]", help=", ".join(keys))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=1, help="the length of a round")
    options = parser.parse_args()
    for choice in options.only:
        if choice.partition(":")[0] not in keys:
            parser.error(f"no benchmark is called {choice}")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with scratch() as assets:
        make_assets(assets)
        run(assets, set(options.only or keys), options.rounds, options.seconds, not options.only)


def run(assets: Path, chosen: set[str], rounds: int, seconds: float, publish: bool) -> None:
    sections = {"machine": report.machine()}
    print(sections["machine"], report.markdown([report.CPU_COLUMNS]), sep="\n\n")
    results: dict[str, list[cpu.Result]] = {name: [] for name in GROUPS}
    for name, workloads in GROUPS.items():
        for workload in workloads:
            for peer in workload.peers:
                if chosen & {workload.key, f"{workload.key}:{peer}"}:
                    results[name].append(cpu.compare(workload, peer, assets, rounds, seconds))
                    print(report.line(report.cpu_row(results[name][-1])), flush=True)
        shown = report.against_the_best(results[name]) if name == "peers" else results[name]
        sections[name] = report.page_table(shown)

    def add(name: str, table: list[list[str]]) -> None:
        sections[name] = report.markdown(table)
        print(f"\n{sections[name]}", flush=True)

    if "latency" in chosen:
        add("latency", alone.latency(assets, rounds, seconds))
    if "idle" in chosen:
        add("idle", alone.idle(assets))
    if "providers" in chosen:
        add("providers", alone.providers(assets))
    if "scaling" in chosen:
        add("scaling", scaling.table(assets))
    if "instructions" in chosen:
        add("instructions", instructions.count(assets))
    if "testkit" in chosen:
        add("testkit", testkit.table(rounds))
    if publish:
        report.publish(sections, report.chart(results["peers"]))


main()
