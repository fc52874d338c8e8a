"""Fill the caches of compiled code that all tests share: `libraries` or `engine`."""

import sys

if sys.argv[1] == "libraries":
    import lightgbm  # noqa: F401
    import pytest
    import stable_baselines3  # noqa: F401
    import torch

    import callout_agents.report.page  # noqa: F401

    torch.optim.Adam(torch.nn.Linear(1, 1).parameters())  # which imports much more of torch
    pytest.main(["--collect-only", "-p", "no:terminal", "-o", "addopts=--import-mode=importlib"])
else:
    from callout_agents import record_log

    for policy in ("sha", "rqt", "gra"):
        record_log(policy, market="small", horizon=10)
    record_log("rqt", market="budgets", horizon=10)  # bidders who react have their own kernel
