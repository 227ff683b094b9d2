"""Chats between two tabs of headless Chromium, against the chat example.

Usage: chat.py URL HTTP_VERSION
"""

import shutil
import sys

from playwright.sync_api import BrowserContext, Page, expect, sync_playwright

PATIENCE_MS = 60_000
# Without these Chromium tries to reach its maker's servers.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
LISTEN_IN = """() => new Promise((opened) => {
    const source = new EventSource(location.pathname + "/events");
    window.overheard = new Promise((heard) => { source.onmessage = ({ data }) => heard(data); });
    source.onopen = () => opened();
})"""
CLOSE_CLEANLY = """() => new Promise((closed) => {
    const socket = new WebSocket(location.href.replace(/^http/, "ws"));
    socket.onopen = () => socket.close(4000);
    socket.onclose = ({ code, wasClean }) => closed([code, wasClean, socket.extensions]);
})"""


def enter(context: BrowserContext, url: str, name: str, version: str) -> Page:
    """Opens a tab, and waits until its socket is up."""
    page = context.new_page()
    page.goto(url)
    expect(page.get_by_role("status")).to_have_text(f"Connected over {version}")
    page.get_by_label("Name").fill(name)
    return page


def say(page: Page, text: str) -> None:
    """Types a line and sends it."""
    page.get_by_label("Message", exact=True).fill(text)
    page.get_by_role("button").click()


def converse(context: BrowserContext, url: str, version: str) -> None:
    """Both tabs see both lines as plain text, and a tab in another room sees neither."""
    ada, bob = (enter(context, url, name, version) for name in ("Ada", "Bob"))
    outsider = enter(context, url + "rooms/other", "Eve", version)
    bob.evaluate(LISTEN_IN)
    # The second is long enough to be compressed.
    first, second = "<i>héllo</i> 😀", "ho " * 100 + "hum"
    say(ada, first)
    expect(bob.locator("#lines p")).to_have_text([f"Ada: {first}"])
    say(bob, second)
    for page in (ada, bob):
        expect(page.locator("#lines p")).to_have_text([f"Ada: {first}", f"Bob: {second}"])
    say(outsider, "alone")
    expect(outsider.locator("#lines p")).to_have_text(["Eve: alone"])
    assert first in bob.evaluate("window.overheard")
    code, was_clean, extensions = ada.evaluate(CLOSE_CLEANLY)
    assert (code, was_clean) == (4000, True), (code, was_clean)
    assert extensions.startswith("permessage-deflate"), extensions


def main() -> None:
    """Starts the browser."""
    url, version = sys.argv[1:]
    chromium = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        # The test's certificate comes from a throwaway authority.
        context = browser.new_context(ignore_https_errors=True)
        context.set_default_timeout(PATIENCE_MS)
        converse(context, url, version)
        browser.close()


if __name__ == "__main__":
    main()
