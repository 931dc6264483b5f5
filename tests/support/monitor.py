"""Streams to show a monitor."""

from typing import get_args

import numpy as np

from jlstream.monitor import DistortionMonitor
from jlstream.options import Kind

KINDS = get_args(Kind)


class Clock:
    """A clock that moves only when told to."""

    def __init__(self):
        self.now = 0.0

    def __call__(self):
        return self.now


def monitor_of(projection, seed=0, **options):
    settings = {"eps": 0.2, "delta": 0.01, "unit": False, **options}
    return DistortionMonitor(projection, random=np.random.default_rng(seed), **settings)


def feed(monitor, vectors, first=0, batch=1000):
    for start in range(0, len(vectors), batch):
        block = np.ascontiguousarray(vectors[start : start + batch], np.float32)
        monitor.observe(first + start + np.arange(len(block)), block)
    return monitor


def normal(count, width, seed=0):
    return np.random.default_rng(seed).standard_normal((count, width), np.float32)


def row_space(projection):
    """Return orthonormal columns that span the map's rows."""
    return np.linalg.qr(projection(np.eye(projection.input_dim)).astype(np.float64))[0]


def kernel_twins(projection, count, seed=1):
    """Return vectors that differ only in the map's kernel."""
    basis = row_space(projection)
    noise = normal(count + 1, projection.input_dim, seed)
    return (noise[0] + noise[1:] - noise[1:] @ basis @ basis.T).astype(np.float32)
