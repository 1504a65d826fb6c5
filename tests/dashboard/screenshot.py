"""Remakes docs/images/dashboard.png from a fresh server: `python -m tests.dashboard.screenshot`."""

import sys
import tempfile
from pathlib import Path

from playwright.sync_api import expect

from tests.dashboard.browser import HOW_TO_GET, find_chromium, heading, launch, plot, press
from tests.support.server import Server

TARGET = Path(__file__).parents[2] / "docs" / "images" / "dashboard.png"
MOST_BYTES = 200_000


def main():
    if not find_chromium():
        sys.exit(HOW_TO_GET)
    with tempfile.TemporaryDirectory() as home, Server(home) as server, launch() as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 800}, device_scale_factor=1.25)
        page.goto(f"{server.url}/#/solve/double_integrator")
        expect(heading(page, "Solved")).to_be_visible()
        plot(page, "KKT error")
        # The first solve of a process also pays for cold caches.
        with page.expect_response("**/solve"):
            press(page, "Solve")
        expect(page.locator(".stale")).to_have_count(0)
        picture = page.screenshot(full_page=True)
        print(heading(page, "Solved").inner_text())
    if len(picture) > MOST_BYTES:
        sys.exit(f"The picture has {len(picture)} bytes, more than {MOST_BYTES}.")
    TARGET.write_bytes(picture)


if __name__ == "__main__":
    main()
