"""The examples in the README and the docs run.

A page's Python and shell blocks run in order, in one folder. A comment on the line before a block
changes that: `<!-- test: integration -->` and `<!-- test: rllib -->` run it alone among the
integration tests, `<!-- test: flags -->` only parses a slow command, and `<!-- test: skip -->`
leaves out set-up commands and benchmarks. The slowest pages run among the integration tests too.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import callout_agents.learned
import callout_gym.wrappers
from callout_agents.cli import build_parser

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [*ROOT.glob("[RC]*.md"), *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"(?:<!-- test: (\w+) -->\n)?```(\w*)\n(.*?)```", re.S)
BLOCKS = [
    (name, *block)
    for name, page in PAGES.items()
    for block in BLOCK.findall(page.read_text())
    if block[1] in ("python", "sh")
]
SLOW_PAGES = ("tutorial", "benchmark", "evaluation", "trust", "production", "training", "policies")
SCRIPTS = re.compile(r"python (evaluate|train)\.py")


def marked(*marks):
    found = [block for block in BLOCKS if block[1] in marks]
    return [pytest.param(*block, id=f"{block[0]}-{place}") for place, block in enumerate(found)]


def run(python, blocks, folder):
    """One script, so that a page's Python blocks share their names."""
    lines = [
        code if language == "python" else f"__import__('subprocess').check_call({_bash(code)!r})"
        for language, code in blocks
    ]
    (folder / "example.py").write_text("\n".join(lines))
    path = f"{Path(python).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [python, "example.py"],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def _bash(code):
    return ["bash", "-ec", SCRIPTS.sub(rf"python {shlex.quote(str(ROOT))}/\1.py", code)]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.integration] * page.startswith(SLOW_PAGES))
        for page in sorted({block[0] for block in BLOCKS if not block[1]})
    ],
)
def test_a_pages_examples_run(page, tmp_path):
    run(sys.executable, [block[2:] for block in BLOCKS if block[:2] == (page, "")], tmp_path)


@pytest.mark.integration
@pytest.mark.parametrize(("page", "mark", "language", "code"), marked("integration", "rllib"))
def test_an_example_with_an_outside_client_runs(page, mark, language, code, tmp_path):
    python = ROOT / ".venv-rllib" / "bin" / "python" if mark == "rllib" else sys.executable
    run(python, [(language, code)], tmp_path)


@pytest.mark.parametrize(("page", "mark", "language", "code"), marked("flags"))
def test_a_slow_commands_flags_exist(page, mark, language, code):
    for line in SCRIPTS.sub(r"callout \1", code).replace("\\\n", " ").splitlines():
        if words := shlex.split(line, comments=True):
            assert words[0] == "callout"
            assert build_parser().parse_args(words[1:]).command == words[1]


def test_the_reference_has_every_public_name():
    text = PAGES["api.md"].read_text()
    modules = (callout_gym, callout_gym.wrappers, callout_agents, callout_agents.learned)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    described_in_words = {"callout_agents.TASKS", "callout_gym.wrappers.vector"}
    assert public - set(re.findall(r"^::: (.*)", text, re.M)) == described_in_words


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text())
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]
