"""What a run logs of its progress."""

import logging

import pytest

from jlstream.kafka.status import SourceStatus
from jlstream.sources.progress_log import ProgressLogger


@pytest.fixture
def play(caplog):
    """Give a logger one (new records, lag) a second, and return the lines that those cause."""
    caplog.set_level(logging.INFO, "jlstream")
    now = records = 0
    logger = ProgressLogger(lambda: now)

    def play(steps):
        nonlocal now, records
        caplog.clear()
        for new, lag in steps:
            now, records = now + 1, records + new
            logger.update(records, SourceStatus("running", lag=lag, caught_up=not lag))
        return caplog.messages

    return play


def test_a_backlog_gets_a_line_every_ten_seconds_and_one_at_its_end(play):
    assert play((1000, lag) for lag in range(24_000, -1, -1000)) == [
        "Read 10,000 records so far, lately 1,000 a second, lag 15,000.",
        "Read 20,000 records so far, lately 1,000 a second, lag 5,000.",
        "Caught up, after 25,000 records.",
    ]


def test_an_idle_topic_is_silent_and_does_not_dilute_the_next_rate(play):
    assert play([(0, 0)] * 1000) == ["Caught up, after 0 records."]
    assert play([(1, 0), (0, 0)] * 30) == ["Read 30 records so far, lately 30 a minute, lag 0."]


def test_a_live_topic_gets_a_line_a_minute_however_often_it_catches_up(play):
    play([(0, 0)])
    lines = play([(5, 3), (5, 0)] * 300)
    assert [line.split()[0] for line in lines] == ["Read"] * 10


def test_it_says_so_again_after_a_long_backlog(play):
    play([(0, 0)])
    assert play([(5, 900)] * 15 + [(5, 0)] * 2)[-1] == "Caught up, after 80 records."


def test_a_pipe_is_never_said_to_be_caught_up(play):
    assert play([(2, None)] * 60) == ["Read 120 records so far, lately 2 a second."]
