import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_fbspca import fit
from napari_fbspca.io.stack import as_stack
from napari_fbspca.pipeline.running import capacity
from napari_fbspca.pipeline.running.runner import EarlyStop, Runner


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


def test_a_task_beside_the_block_runs_meanwhile_and_is_cancelled_with_it():
    meeting, steps = threading.Barrier(2, timeout=30), []

    def endless(runner):
        meeting.wait()
        for _ in runner.map("", steps.append, range(10**9)):
            pass

    before = set(threading.enumerate())
    with Runner().beside() as start:
        assert start("", lambda runner: 7)() == 7
        start("", endless)
        meeting.wait()
    assert len(steps) < 10**9
    assert set(threading.enumerate()) <= before


def test_the_error_of_a_task_beside_the_block_comes_with_its_result():
    with Runner().beside() as start, pytest.raises(ZeroDivisionError):
        start("", lambda runner: 1 / 0)()


@given(st.integers(1, 3000), st.integers(1, 3000))
def test_a_stopped_pass_sums_the_first_images_and_no_fewer_than_asked(count, least):
    stack, stop = as_stack(np.zeros((count, 16, 16), np.float32)), EarlyStop(is_requested=True)
    rows = Runner(stop=stop).total("", lambda own, n: [*range(n, n + len(own))], stack, least)
    assert rows == [*range(len(stop.kept(stack)))]
    assert min(least, count) <= len(rows) < least + 256


def test_classes_and_their_model_are_the_same_on_any_number_of_cores(
    short_search, noisy, monkeypatch
):
    def analysed(cores):
        monkeypatch.setattr(capacity, "usable_cores", lambda: cores)
        classes = fit(noisy, centre="align").classify(noisy)
        return classes.averages, classes.confidence, classes.denoise(noisy)

    np.testing.assert_equal(analysed(1), analysed(7))
