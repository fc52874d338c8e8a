"""Fill the caches of compiled code that all tests share: `libraries` or `engine`."""

import sys

if sys.argv[1] == "libraries":
    import lightgbm  # noqa: F401
    import stable_baselines3  # noqa: F401
    import torch

    import callout_agents.report.page  # noqa: F401

    torch.optim.Adam(torch.nn.Linear(1, 1).parameters())  # which imports much more of torch

    from callout_agents.evaluation.warm_up import compile_policies

    compile_policies(["rqt", "gra", "sha"])
else:
    from callout_agents import record_log

    record_log("all", market="small", horizon=10)
