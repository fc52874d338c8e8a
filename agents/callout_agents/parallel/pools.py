"""Choosing where tasks run."""

import importlib.util
from contextlib import AbstractContextManager, nullcontext

import joblib

from callout_agents.parallel.workers import Workers
from callout_gym import CalloutError
from callout_gym.core import whole_number


def workers_for(jobs: int, scheduler: str | None) -> AbstractContextManager[Workers]:
    """Return `jobs` local processes (-1 is every core), or the Dask cluster at `scheduler`."""
    if scheduler is None:
        count = joblib.cpu_count() if jobs == -1 else whole_number("jobs", jobs, 1, 1024)
        return nullcontext(Workers(count))
    if importlib.util.find_spec("distributed") is None:
        raise CalloutError(
            'A scheduler needs Dask. In a clone of callout-gym, run: pip install ".[cluster]"'
        )
    from callout_agents.parallel.cluster import Cluster

    return Cluster.at(scheduler)
