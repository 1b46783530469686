import shutil

import pytest

from tests.controller.running import Running
from tests.rest.talking import FLEET, QUICK, add, pass_slots, settle


def serving_fleet(folder, **options):
    with Running(folder, **QUICK, **options) as controller:
        add(controller, FLEET)
        settle(controller, FLEET)
        pass_slots(controller, 3)  # The rules at the cells that the UEs have left go with a later plan.
        settle(controller, FLEET)
        yield controller


@pytest.fixture(scope="package")
def steady(tmp_path_factory):
    """A controller with FLEET at rest, for tests that leave it as they found it."""
    yield from serving_fleet(tmp_path_factory.mktemp("steady"), max_sessions=20)


@pytest.fixture
def fresh(tmp_path):
    yield from serving_fleet(tmp_path)


@pytest.fixture
def two_sites(tmp_path):
    """Anchors can run only at s0 and s4, so no tie in the planner decides where a UE in between goes."""
    yield from serving_fleet(tmp_path, sites="s0,s4", strategy="overhead-aware")


@pytest.fixture(scope="package", params=["chromium", "firefox"])
def browser(request, need):
    """The system's own, and not Playwright's download. To run only one, add `-k firefox`."""
    kind = request.param
    program = next(filter(None, map(shutil.which, (kind, f"{kind}-browser", f"{kind}-esr"))), None)
    need(program, f"needs {kind}")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright[kind].launch(executable_path=program, channel="moz-firefox" if kind == "firefox" else None)


@pytest.fixture
def page(browser):
    """Fails the test on an error in a script, or on a request to anywhere but loopback."""
    page, faults = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.on("pageerror", lambda error: faults.append(error))  # Playwright takes no built-in method.
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
    yield page
    page.close()
    assert not faults
