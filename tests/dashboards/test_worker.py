import threading

import pytest

from tmwidgets.dashboards.model import Model


def test_a_burst_of_requests_ends_with_the_newest_alone():
    model, gate, started, shown = Model(), threading.Event(), [], []

    def task(number):
        return lambda job: (started.append(number), gate.wait(10), number)[-1]

    for number in range(50):
        model.run(task(number), shown.append)
    gate.set()
    model.wait(10)
    assert shown == [49]
    assert len(started) <= 2


def test_cancelling_keeps_what_was_published_and_shows_progress_until_then():
    model, halfway = Model(), threading.Event()

    def task(job):
        job.progress(1, 2)
        job.publish("half")
        halfway.set()
        job.cancel.wait(10)
        return "whole"

    model.run(task, label="Counting")
    assert halfway.wait(10)
    assert model.status == ("working", "Counting…", 0.5)
    model.cancel()
    assert model.wait(10).result == "half"
    assert "Cancelled" in model.status.text


def test_an_error_reaches_the_status_line_and_the_next_run_clears_it():
    model = Model()
    model.run(lambda job: int("x"))
    with pytest.raises(ValueError, match="invalid literal"):
        model.wait(10)
    assert model.status.state == "failed"
    model.run(lambda job: 3)
    assert (model.wait(10).result, model.status.state) == (3, "ready")
