"""Print pyproject.toml's requirements, each pinned to its lower bound, for `make test-lowest`."""

import re
import tomllib
from pathlib import Path

SLOW_TO_INSTALL = ("stable-baselines3", "tensorboard", "torch")

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["rl"], *extras["cluster"]]:
    if not (bound := re.match(r"(.+?)>=([\w.]+)", requirement)):
        raise SystemExit(f"Give {requirement} a lower bound in pyproject.toml.")
    if bound[1] not in SLOW_TO_INSTALL:
        print(f"{bound[1]}=={bound[2]}")
