"""A headless Chromium for the tests of pages."""

import os
import shutil
from collections.abc import Iterator

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "chrome")


def _unavailable(reason: str) -> None:
    if os.environ.get("EPIPLAN_REQUIRE_BROWSER") == "1":
        pytest.fail(f"EPIPLAN_REQUIRE_BROWSER is set, but {reason}", pytrace=False)
    pytest.skip(reason)


# For one module at a time: while Playwright runs it holds the thread's event loop, which other tests need.
@pytest.fixture(scope="module")
def browser() -> Iterator:
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        _unavailable("Playwright is not installed")
    with sync_playwright() as playwright:
        path = next(filter(None, map(shutil.which, [*_NAMES, playwright.chromium.executable_path])), None)
        if path is None:
            _unavailable("there is no Chromium on PATH; install one, or run `playwright install chromium`")
        as_root = hasattr(os, "geteuid") and os.geteuid() == 0
        launched = playwright.chromium.launch(executable_path=path, args=["--no-sandbox"] if as_root else [])
        yield launched
        launched.close()


@pytest.fixture
def page(browser) -> Iterator:
    """A fresh page, with storage of its own."""
    context = browser.new_context(viewport={"width": 1280, "height": 900})
    context.set_default_timeout(60_000)
    yield context.new_page()
    context.close()
