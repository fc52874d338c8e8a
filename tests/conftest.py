import gc
import re
import signal
from pathlib import Path

import pytest

SHARED = Path(__file__).parents[2] / "shared" / "data"
PROGRESS = re.compile(r"[^.]*: +\d+%")

# A shell's background job ignores Ctrl-C, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
# With torch and pandas loaded, a full collection is slow.
gc.set_threshold(50_000, 20, 20)


@pytest.fixture
def real_data():
    """The path of a real log, which cannot be shipped with the project."""

    def find(name):
        if not (SHARED / name).exists():
            pytest.skip(f"{name} has no licence to be shipped, and is not on this machine")
        return SHARED / name

    return find


@pytest.fixture
def callout(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder; return its status, output and error output."""
    from callout_agents.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def one_screen():
    """Check that a command's output and error output, less its progress, fit 30 by 100."""

    def check(out, err):
        lines = out.splitlines() + [line for line in err.splitlines() if not PROGRESS.match(line)]
        assert len(lines) <= 30, "\n".join(lines)
        assert [line for line in lines if len(line) > 100] == []

    return check
