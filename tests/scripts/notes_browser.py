"""Drives the notes example with headless Chromium.

Usage: notes_browser.py URL PASSWORD [FOLDER_FOR_SCREENSHOTS]
"""

import shutil
import sys
from pathlib import Path

from playwright.sync_api import FilePayload, Page, expect, sync_playwright

MARKUP = "<img src=x onerror=alert(1)> & <b>café</b>"
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


def log_in(page: Page, password: str) -> None:
    page.get_by_label("User").fill("demo")
    page.get_by_label("Password").fill(password)
    page.get_by_role("button", name="Log in").click()


def upload(page: Page, file: FilePayload) -> None:
    page.get_by_label("Avatar", exact=True).set_input_files(file)
    page.get_by_role("button", name="Upload").click()


def add_note(page: Page, title: str) -> None:
    page.get_by_label("Title").fill(title)
    page.get_by_role("button", name="Add").click()


def walk(page: Page, password: str, screenshots: Path | None) -> None:
    def keep(name: str) -> None:
        if screenshots:
            page.screenshot(path=screenshots / f"{name}.png")

    page.goto("/account")
    log_in(page, "wrong")
    expect(page.get_by_role("alert")).to_contain_text("is wrong")
    keep("login")
    log_in(page, password)
    expect(page.get_by_role("heading")).to_have_text("Account")
    assert page.evaluate("document.cookie") == "", "a script can read the cookies"

    upload(page, {"name": "a.txt", "mimeType": "text/plain", "buffer": b"text"})
    expect(page.get_by_role("alert")).to_contain_text("must be a PNG")
    picture = page.screenshot(clip={"x": 90, "y": 70, "width": 120, "height": 120})
    upload(page, {"name": 'moi "été".png', "mimeType": "image/png", "buffer": picture})
    expect(page.get_by_role("status")).to_have_text('moi "été".png is your avatar now.')
    expect(page.get_by_alt_text("Your avatar")).to_have_js_property("naturalWidth", 120)
    keep("account")

    page.get_by_role("link", name="Notes").click()
    add_note(page, MARKUP)
    expect(page.get_by_role("listitem")).to_have_text([MARKUP])
    expect(page.locator("li *")).to_have_count(0)
    add_note(page, "   ")
    expect(page.get_by_role("alert")).to_have_text("title is required.")
    keep("notes")

    page.get_by_role("link", name="Account").click()
    page.get_by_role("button", name="Log out").click()
    expect(page.get_by_role("heading")).to_have_text("Log in")
    page.goto("/account")
    expect(page.get_by_role("heading")).to_have_text("Log in")


def main() -> None:
    url, password, *folder = sys.argv[1:]
    chromium = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        page = browser.new_page(
            base_url=url,
            ignore_https_errors=True,
            viewport={"width": 800, "height": 480},
        )
        page.set_default_timeout(60_000)
        walk(page, password, Path(folder[0]) if folder else None)


if __name__ == "__main__":
    main()
