import pytest

from napari_fbspca.pipeline.running.runner import Runner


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
