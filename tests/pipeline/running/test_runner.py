import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from napari_fbspca.pipeline.running.runner import Runner


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_results_come_in_order_and_progress_reaches_the_end():
    seen = []
    runner = Runner(lambda *state: seen.append(state))
    assert list(runner.map("Negating", lambda x: -x, range(50))) == [-x for x in range(50)]
    assert seen[-1] == ("Negating", 50, 50)


def test_raising_in_progress_stops_the_work():
    started = []

    def stop_early(label, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(Runner(stop_early).map("", started.append, range(10_000)))
    assert len(started) < 50


@pytest.mark.skipif(not blas_threads(), reason="this BLAS has no thread control")
def test_blas_gets_its_threads_back_after_overlapping_runs():
    with threadpool_limits(2):
        first, second = (Runner().map("", blas_threads, range(20)) for _ in range(2))
        next(first), next(second)
        assert [*first, *second] == [{1}] * 38
        assert blas_threads() == {2}
