import os
import time
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from fpcloak.cli import main

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the slow tests that take longest, among those whose features have other tests too."""
    listed = set(Path(__file__).with_name("long_tests.txt").read_text().splitlines())
    for item in items:
        if item.nodeid in listed:
            item.add_marker(pytest.mark.long)
    # It takes minutes, and at the end would leave the other core idle.
    items.sort(key=lambda item: not item.name.startswith("test_validate_passes"))


def pytest_runtest_setup(item):
    """Start no slow test after the time that ``.ci/run`` gives, in seconds since the epoch."""
    deadline = float(os.environ.get("SLOW_TESTS_UNTIL", "inf"))
    if item.get_closest_marker("slow") and time.time() > deadline:
        pytest.skip("CI is out of time on this machine")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty directory. Gives its status and all it said."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run
