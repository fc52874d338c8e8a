"""`Workers.map`, in this process and on a small Dask cluster inside it."""

import operator

import pytest

from callout_agents.parallel.pools import workers_for

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


@pytest.fixture(params=["here", "dask"])
def scheduler(request):
    if request.param == "here":
        yield None
        return
    distributed = pytest.importorskip("distributed", reason="needs the cluster extra")
    with distributed.LocalCluster(n_workers=1, processes=False, **LOOPBACK) as cluster:
        yield cluster.scheduler_address


def test_map_keeps_the_order_reports_each_task_and_raises_a_tasks_error(scheduler):
    done = []
    with workers_for(1, scheduler) as workers:
        assert workers.map(operator.floordiv, 60, [(2,), (3,), (2,)], done.append) == [30, 20, 30]
        with pytest.raises(ZeroDivisionError):
            workers.map(operator.floordiv, 60, [(0,)])
    assert sorted(done) == [0, 1, 2]
