import shutil
from importlib.util import find_spec

import pytest

from tests.support import require


@pytest.fixture(scope="package")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    require(program and find_spec("playwright"), "Chromium with playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="package")
def tab(browser):
    """One tab for all tests, since opening one takes longer than a page does."""
    page, trouble = browser.new_page(offline=True), []
    page.on("pageerror", trouble.append)
    page.on("console", lambda message: trouble.append(message.text))
    page.on("dialog", lambda dialog: trouble.append(dialog.dismiss() or "a dialog"))
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url)
    )
    return page, trouble


@pytest.fixture
def show(tab):
    """Open a file. The test fails if a page reports an error, opens a dialog or asks for the network."""
    page, trouble = tab

    def show(path, width=1240):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(path.as_uri())
        return page

    trouble.clear()
    yield show
    assert not trouble
