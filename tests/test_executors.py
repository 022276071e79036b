"""One executor argument for everything: a Dask cluster on this machine's loopback address."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import assert_same_mean, build, papers, quick, repeated

import bayesfanova as bf

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        cluster.get_client() as client,
    ):
        yield client


@pytest.fixture(scope="module")
def sets():
    return [bf.simulate.one_way(size=i % 2, length=32, random_seed=i).data for i in range(450)]


def test_screening_by_client_or_address_equals_screening_here(client, sets):
    here = bf.exact.screen("group", sets)
    for executor in (client, client.scheduler.address):
        pd.testing.assert_frame_equal(bf.exact.screen("group", sets, executor=executor), here)


def test_permutations_folds_and_calibration_do_not_depend_on_the_executor(client):
    fits = {kind: quick(make(kind, repeated())) for kind, make in (("exact", build), ("wfmm", papers))}
    there, here = (
        fits["exact"].permutation_test("group", 59, random_seed=0, executor=e).null for e in (client, None)
    )
    np.testing.assert_array_equal(there, here)
    pd.testing.assert_frame_equal(
        *(bf.compare(fits, method="kfold", folds=3, random_seed=0, executor=e) for e in (client, None))
    )
    pd.testing.assert_frame_equal(
        *(bf.calibrate(fits["wfmm"].model, 10, random_seed=0, executor=e).ranks for e in (client, None))
    )


def test_blocks_of_coefficients_do_not_depend_on_the_workers(client):
    model = papers("wfmm", repeated(length=2100))
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as single:
        one = quick(model, 300, executor=single.scheduler_address)
    two, whole = quick(model, 300, executor=client), quick(model, 300)
    assert one.draws.dataset.equals(two.draws.dataset)
    assert_same_mean(*(fit.contrast("group", "b", "a").draws[..., ::100] for fit in (two, whole)))
    with pytest.raises(bf.InputError, match="Leave out executor"):
        quick(papers("wfmm", repeated(gaps=True)), executor=client)


def test_results_survive_the_loss_of_a_worker(client, sets, tmp_path):
    marker, this_process = tmp_path / "died", os.getpid()

    class Fatal(bf.Curves):
        """Curves that end the first worker to receive them."""

        def __setstate__(self, state):
            if os.getpid() != this_process and not marker.exists():
                marker.touch()
                os._exit(1)
            self.__dict__.update(state)

    fatal = Fatal(sets[250].values, sets[250].grid, sets[250].design)
    table = bf.exact.screen("group", [*sets[:250], fatal, *sets[251:]], executor=client)
    assert marker.exists()
    pd.testing.assert_frame_equal(table, bf.exact.screen("group", sets))


def test_the_factor_model_spreads_its_chains(client):
    model = build("wfmm", repeated(gaps=True))
    with ThreadPoolExecutor(1) as pool:
        first, second = (
            quick(model, 20, executor=executor).mean_curve().draws for executor in (client, pool)
        )
    assert first.equals(second) and not first[0].drop_vars("chain").equals(first[1].drop_vars("chain"))
