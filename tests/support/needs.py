"""What a test needs from outside: it skips without it, and fails under CI."""

import gzip
import os
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("JLSTREAM_TEST_DATA", ROOT.parent / "shared" / "data"))
FASHION = Path("/usr/share/datasets/fashion-mnist")


def need(present, reason):
    if present:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


def data_file(name):
    need((DATA / name).exists(), f"{name} is not in {DATA}: set JLSTREAM_TEST_DATA")
    return DATA / name


def fashion_images(count, part="train"):
    path = FASHION / f"{part}-images-idx3-ubyte.gz"
    need(path.exists(), "Debian's dataset-fashion-mnist is not installed")
    with gzip.open(path) as file:
        pixels = np.frombuffer(file.read(16 + 784 * count), np.uint8, offset=16)
    return pixels.reshape(-1, 784).astype(np.float32)
