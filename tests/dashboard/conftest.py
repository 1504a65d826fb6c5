import os

import pytest

from tests.dashboard.browser import HOW_TO_GET, TIMEOUT_MS, find_chromium, launch
from tests.support.server import Server


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("dashboard"), training_niceness=0) as running:
        yield running


# Not for the session, because Playwright keeps an event loop running in this thread.
@pytest.fixture(scope="module")
def browser():
    if not find_chromium():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(HOW_TO_GET)
    with launch() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """A page that fails its test on a console error, or on a request to a second origin.

    The browser logs each refused request as an error, so a test lists those it causes in `page.refusals`.
    """
    page = browser.new_page()
    page.set_default_timeout(TIMEOUT_MS)
    page.refusals = []
    errors, origins = [], set()
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error.stack))
    page.on("request", lambda request: origins.add(request.url.removeprefix("blob:").split("/")[2]))
    yield page
    page.context.close()
    assert [error for error in errors if not any(str(cause) in error for cause in page.refusals)] == []
    assert len(origins) == 1
