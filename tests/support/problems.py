"""Seeded problems for the solvers, and slow, obvious answers to them."""

import numpy as np
from scipy.optimize import linprog

from jlstream.projection.validation import KINDS

SKETCH_KINDS = (*KINDS, "leverage", "uniform")


def ill_conditioned(rows, columns, condition=1e6, noise=1e-3, seed=0):
    """Return A with that condition number, b with a least residual of `noise`, and the best x."""
    random = np.random.default_rng(seed)
    left = np.linalg.qr(random.standard_normal((rows, columns + 1)))[0]
    right = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    a = left[:, :-1] * np.geomspace(1, 1 / condition, columns) @ right
    x = random.standard_normal(columns) / columns**0.5
    return a, a @ x + noise * left[:, -1], x


def spiky(rows, columns, spikes, seed=0):
    """Return A and b where each of a few rows holds nearly all of one column."""
    random = np.random.default_rng(seed)
    a = random.standard_normal((rows, columns))
    a[:, :spikes] *= 1e-4
    a[random.choice(rows, spikes, replace=False), range(spikes)] = 100
    return a, a @ random.standard_normal(columns) + random.standard_normal(rows)


def excess(a, b, x):
    """Return the squared residual of x over the least one."""
    best = np.linalg.lstsq(a, b)[0]
    return np.sum((a @ x - b) ** 2, axis=0) / np.sum((a @ best - b) ** 2, axis=0)


def sparse_signal(length, nonzeros, seed=0):
    random = np.random.default_rng([seed, 1])
    x = np.zeros(length)
    x[random.choice(length, nonzeros, replace=False)] = random.standard_normal(nonzeros)
    return x


def gaussian(dim, input_dim, seed=0):
    return np.random.default_rng([seed, 2]).standard_normal((dim, input_dim)) / dim**0.5


def least_l1(a, y):
    """Return basis pursuit's answer, as a linear program."""
    solved = linprog(np.ones(2 * a.shape[1]), A_eq=np.hstack([a, -a]), b_eq=y)
    assert solved.success
    return np.subtract(*np.split(solved.x, 2))


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)
