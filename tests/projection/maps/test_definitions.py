"""Each map is the matrix that its docstring defines, built here the slow and obvious way."""

import math

import numpy as np
import pytest
from scipy import fft, linalg, stats

from jlstream import Projection
from jlstream.projection.maps import dense
from tests.support.maps import normal

SEED = 2**64 - 3


def words(stream, count):
    key = np.array([SEED, stream], np.uint64)
    return [int(word) for word in np.random.Philox(key=key).random_raw(count)]


def sign_rows(count, length):
    each = math.ceil(length / 64)
    drawn = words(1, count * each)
    return [
        np.array([1 - 2 * (drawn[row * each + i // 64] >> i % 64 & 1) for i in range(length)])
        for row in range(count)
    ]


def sample(matrix, dim):
    drawn = words(2, len(matrix))
    picks = sorted(sorted(range(len(matrix)), key=drawn.__getitem__)[:dim])
    return matrix[picks] * math.sqrt(len(matrix) / dim)


def below(word, bound):
    return (word >> 32) * bound >> 32


def normals(drawn):
    return stats.norm.ppf([((word >> 12) + 0.5) / 2**52 for word in drawn])


def hadamard(input_dim, dim):
    window, half = 2 ** int(math.log2(input_dim)), input_dim // 2
    if window == input_dim:
        steps = ["first"] * 3
    else:
        steps = ["first", "last"] + ["fold", "first", "last"] * (2 if input_dim < 512 else 1)
    matrix = np.eye(input_dim)
    for step, signs in zip(steps, sign_rows(len(steps), window), strict=True):
        if step == "fold":
            first, last = matrix[:half].copy(), matrix[-half:] * signs[:half, None]
            matrix[:half], matrix[-half:] = (first + last) / 2**0.5, (first - last) / 2**0.5
        else:
            part = slice(window) if step == "first" else slice(-window, None)
            matrix[part] = linalg.hadamard(window) * signs / window**0.5 @ matrix[part]
    return sample(matrix, dim)


def dct(input_dim, dim):
    matrix = np.eye(input_dim)
    for signs in sign_rows(3, input_dim):
        matrix = fft.dct(matrix * signs[:, None], axis=0, norm="ortho")
    return sample(matrix, dim)


def fjlt(input_dim, dim):
    length = 2 ** math.ceil(math.log2(input_dim))
    count = min(length, 64)
    stretch, sampler = length // count, np.zeros((dim, length))
    entries = zip(words(4, dim * count), normals(words(3, dim * count)), strict=True)
    for number, (word, value) in enumerate(entries):
        row, part = divmod(number, count)
        sampler[row, part * stretch + below(word, stretch)] = value * math.sqrt(stretch / dim)
    mixer = linalg.hadamard(length) * sign_rows(1, length)[0] / length**0.5
    return (sampler @ mixer)[:, :input_dim]


def independent(entries):
    def build(input_dim, dim):
        return np.reshape(entries(words(3, input_dim * dim)), (input_dim, dim)).T / dim**0.5

    return build


def split_mix(key, position):
    state = (key + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
    state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
    return state ^ state >> 31


def sparse(input_dim, dim):
    (key,), blocks = words(5, 1), math.ceil(math.sqrt(dim))
    matrix = np.zeros((dim, input_dim))
    for column in range(input_dim):
        for block in range(blocks):
            word = split_mix(key, column * blocks + block)
            start, stop = block * dim // blocks, (block + 1) * dim // blocks
            matrix[start + below(word, stop - start), column] = (-1) ** (word & 1) / blocks**0.5
    return matrix


FACES = (3**0.5, -(3**0.5), 0, 0, 0, 0)
DEFINITIONS = {
    "hadamard": hadamard,
    "dct": dct,
    "fjlt": fjlt,
    "gaussian": independent(normals),
    "rademacher": independent(lambda drawn: [(-1) ** below(word, 2) for word in drawn]),
    "achlioptas": independent(lambda drawn: [FACES[below(word, 6)] for word in drawn]),
    "sparse": sparse,
}


@pytest.mark.parametrize("kind", DEFINITIONS)
@pytest.mark.parametrize(("input_dim", "dim"), [(1, 1), (7, 3), (128, 50), (511, 9), (513, 9)])
def test_the_map_is_as_defined(kind, input_dim, dim):
    project = Projection(kind, input_dim=input_dim, dim=dim, seed=SEED)
    expected = DEFINITIONS[kind](input_dim, dim)
    np.testing.assert_allclose(project(np.eye(input_dim)).T, expected, atol=3e-6)


@pytest.mark.parametrize("kind", ["gaussian", "rademacher", "achlioptas"])
def test_a_matrix_too_large_to_keep_is_the_same_in_parts(kind, monkeypatch):
    from scipy.sparse import csr_array

    matrix = DEFINITIONS[kind](50, 7)
    monkeypatch.setattr(dense, "MAX_KEPT_ENTRIES", 100)
    monkeypatch.setattr(dense, "PART_ENTRIES", 70)
    project, vectors = Projection(kind, input_dim=50, dim=7, seed=SEED), normal(3, 50)
    np.testing.assert_allclose(project(vectors), vectors @ matrix.T, atol=1e-5)
    np.testing.assert_allclose(project(csr_array(vectors)), vectors @ matrix.T, atol=1e-5)
    np.testing.assert_allclose(project.adjoint(np.eye(7)), matrix, atol=1e-6)
