"""The dim that a report opens with."""

from dataclasses import replace

import numpy as np
import pytest

from jlstream.batch import Batch
from jlstream.options import MonitorOptions, ProjectionOptions
from jlstream.report import answer, measure, of_file, sample_batches
from tests.support.monitor import normal


def measured(vectors, dims, most=5000):
    sample = sample_batches([Batch(range(len(vectors)), vectors.astype(np.float32))], most)
    subject = of_file("", sample, None, ProjectionOptions(seed=0), "l2", MonitorOptions())
    return measure(subject, dims, 2, lambda done, total: None)


@pytest.fixture(scope="module")
def noise():
    return measured(normal(700, 64), [4, 8, 16, 64], most=600)


def test_noise_is_served_by_no_reduction(noise):
    found = answer(noise)
    assert found.headline == "No dim tried below 64 serves this data."
    assert found.grounds[0].startswith("At dim 16, with 100 candidates rescored, the worst of 2")


@pytest.mark.parametrize(
    ("worst", "dim", "grounds"),
    [
        ([0.5, 0.9895, 0.99, 1], 16, "Dim 8 finds 98.9%."),
        ([0.995, 0.98, 1, 1], 16, "Dim 8 finds 98%."),  # Dim 4 was lucky.
        ([1, 1, 1, 1], 4, "No smaller dim was tried"),
    ],
)
def test_the_worst_seed_must_reach_the_target_from_that_dim_up(noise, worst, dim, grounds):
    found = answer(replace(noise, rescored_recall=np.column_stack([np.ones(4), worst])))
    assert found.headline.endswith(f"is {dim}, of 64.")
    assert grounds in found.grounds[0]
    assert "All 700 may need a larger dim" in found.grounds[0]


def test_without_originals_nothing_is_rescored(noise):
    subject = replace(noise.subject, distortion=noise.distortion)
    found = answer(replace(noise, subject=subject, rescored_recall=np.ones((4, 2))))
    assert found.headline.startswith("No dim")
    assert "with no rescoring" in found.grounds[0]


def test_no_dim_is_named_where_every_vector_is_a_candidate():
    assert "too few vectors" in answer(measured(normal(101, 16), [2, 8])).headline
