import socket

import dask.base
import pytest
from distributed import Client, LocalCluster, get_task_stream

import chainstop
from chainstop.estimates import blocked


@pytest.mark.slow
@pytest.mark.order_last
def test_a_large_run_is_judged_on_the_cluster(cli, saved, monkeypatch):
    expected = chainstop.check(saved["apart"])
    monkeypatch.setattr(blocked, "BLOCK_BYTES", 50_000)
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as observer,
        get_task_stream(observer) as tasks,
    ):
        result = cli("check", saved["apart"], "--scheduler", cluster.scheduler_address, "--json")
    assert (result.code, result.json["status"]) == (1, "not_mixing")
    for name, criterion in expected.criteria.items():
        assert result.json["criteria"][name]["value"] == pytest.approx(criterion.value)
    assert len(tasks.data) > 1


@pytest.mark.order_last
def test_a_bad_address(cli, saved, monkeypatch):
    monkeypatch.setattr("chainstop.cli._CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{deaf.getsockname()[1]}"
        for address in ("", f"pigeon://{place}", f"tcp://{place}"):
            cli("check", saved["good"], "--scheduler", address).refused("scheduler", address)
            assert dask.base.get_scheduler() is None
