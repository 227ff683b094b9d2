"""Has headless Chromium go from http:// to a compressed page behind a password.

Usage: site_browser.py URL USER PASSWORD

Prints what it found, as JSON. Every name leads to this machine.
"""

import json
import shutil
import sys

from playwright.sync_api import sync_playwright

ARGUMENTS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND",
]


def main() -> None:
    url, user, password = sys.argv[1:]
    chromium = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=ARGUMENTS)
        page = browser.new_page(
            ignore_https_errors=True,
            http_credentials={"username": user, "password": password},
        )
        response = page.goto(url, timeout=60_000) or sys.exit("there was no response")
        found = {
            "url": page.url,
            "status": response.status,
            "encoding": response.headers.get("content-encoding"),
            "issuer": (response.security_details() or {}).get("issuer"),
            "title": page.title(),
        }
        print(json.dumps(found))


if __name__ == "__main__":
    main()
