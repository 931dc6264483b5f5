"""Inputs and measures shared by the tests of the maps."""

import numpy as np


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def hard_inputs(input_dim):
    """Unit vectors that defeat a careless map: one-hot, two-hot, runs, constant, Hadamard rows."""
    places, window = np.arange(input_dim), 1 << input_dim.bit_length() - 1
    spots = (1, window // 2, input_dim // 2 + 1, input_dim - 1)
    rows = [places == spot for spot in (0, *spots)]
    rows += [(places == 0) | (places == spot) for spot in spots]
    rows += [(places == input_dim - 1) | (places == input_dim - 1 - window // 2)]
    rows += [places < 4, places >= input_dim - 8]
    rows += [(-1.0) ** np.bitwise_count(places & row) for row in (0, 1, window - 1)]
    vectors = np.array(rows, np.float32)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def squared_lengths(vectors):
    return np.square(vectors, dtype=np.float64).sum(axis=-1)
