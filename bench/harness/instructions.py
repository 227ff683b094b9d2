"""Instructions per message in the parsers, counted by callgrind, which noise does not move."""

import re
import subprocess
from pathlib import Path

from .servers import TOOLS

CASES = {
    "h1-short": "HTTP/1.1 head, Host only",
    "h1-browser": "HTTP/1.1 head, browser headers",
    "h1-chunk": "HTTP/1.1 chunk",
    "h2-short": "HTTP/2 request and response, no headers",
    "h2-browser": "HTTP/2 request and response, browser headers, changing path",
}
MESSAGES = 10_000


def count(folder: Path) -> list[list[str]]:
    rows = [[title, f"{_per_message(case, folder):,}"] for case, title in CASES.items()]
    return [["Parser", "Instructions per message"], *rows]


def _per_message(case: str, folder: Path) -> int:
    command = ["valgrind", "--tool=callgrind", "--toggle-collect=*measured*"]
    command += [str(TOOLS / "parsers"), case, str(MESSAGES)]
    report = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stderr
    found = re.search(r"Collected : ([1-9]\d*)", report)
    if not found:
        raise RuntimeError(f"callgrind counted nothing:\n{report}")
    return int(found[1]) // MESSAGES
