"""Runs Autobahn cases against an echo server, and fails unless each is OK or informational.

Usage: autobahn.py HOST:PORT [CASE_GLOB...]
"""

import asyncio
import os
import sys
from collections import Counter

from kosoku import FailureError, run_fuzzingclient

GOOD = {"OK", "INFORMATIONAL"}


async def main(address: str, globs: list[str]) -> int:
    """Prints each bad case and the counts."""
    try:
        # One case at a time, since some judge the server by its timing.
        results = await run_fuzzingclient(address, globs or None)
    except FailureError as failure:
        results = failure.results
    bad = 0
    for result in results:
        exchange, closing = result.behavior.value, result.behavior_close.value
        if not {exchange, closing} <= GOOD:
            bad += 1
            print(f"{result.case_id}: {exchange}, closing {closing}: {result.description}")
    counts = Counter(result.behavior.value for result in results)
    print(f"{len(results)} cases: {dict(counts)}")
    return 1 if bad or not results else 0


if __name__ == "__main__":
    status = asyncio.run(main(sys.argv[1], sys.argv[2:]))
    sys.stdout.flush()
    # With kosoku loaded, the interpreter's own shutdown sometimes aborts after the last case.
    os._exit(status)
