"""A seed's map never changes. If one of these fails, mend the code: stores depend on them."""

import hashlib

import numpy as np
import pytest

from jlstream import Projection

# These use only exactly rounded arithmetic, so every machine gives the same bits.
DIGESTS = [
    ("hadamard", 1, 1, "a97cf0fa225d26c6"),
    ("hadamard", 3, 2, "c29f6d2943b4013a"),
    ("hadamard", 16, 8, "4ab86bfa108e343f"),
    ("hadamard", 384, 192, "62c10350e459122f"),
    ("hadamard", 511, 64, "cbd467e341607c1f"),
    ("hadamard", 513, 64, "9d5eb691754f4217"),
    ("hadamard", 768, 256, "ce91ee1e8e036529"),
    ("hadamard", 784, 392, "a3394d85ea160295"),
    ("hadamard", 2048, 256, "ae1f20533dc035ea"),
    ("hadamard", 4096, 512, "4839548708b4f68b"),
    ("hadamard", 1048576, 1024, "5bd578376f392220"),
    ("sparse", 768, 256, "ca2accbaa2a1c2c9"),
    ("sparse", 100000, 30, "9b49168eb0649721"),
]

VALUES = [
    ("hadamard", "bda6f921fd717661", [-61.12, -24.387, -21.816, -94.858]),
    ("dct", "970b412b27daad6a", [-25.264, 21.504, 148.512, -4.113]),
    ("fjlt", "b4fb2f34393acdc8", [-5.218, 8.947, -58.726, -57.649]),
    ("gaussian", "420fa4442086c629", [61.015, -102.058, 135.743, 120.255]),
    ("rademacher", "bc5a0c67c058c904", [-59.135, 27.828, -155.9, -104.988]),
    ("achlioptas", "e1173d5eae355f41", [101.055, 32.316, -34.78, -58.059]),
    ("sparse", "86cf20bfd674ecf8", [-50.269, 31.749, -0.756, -5.292]),
]


def pattern(input_dim):
    return np.arange(input_dim) * 37 % 101 - 50


@pytest.mark.parametrize(("kind", "input_dim", "dim", "digest"), DIGESTS)
def test_bits_are_pinned(kind, input_dim, dim, digest):
    projected = Projection(kind, input_dim=input_dim, dim=dim, seed=7)(pattern(input_dim))
    assert hashlib.sha256(projected.astype("<f4").tobytes()).hexdigest()[:16] == digest


@pytest.mark.parametrize(("kind", "fingerprint", "values"), VALUES)
def test_values_and_fingerprints_are_pinned(kind, fingerprint, values):
    project = Projection(kind, input_dim=300, dim=40, seed=7)
    assert (project.version, project.fingerprint) == (1, fingerprint)
    np.testing.assert_allclose(project(pattern(300))[::10], values, atol=2e-3)
