"""Draw docs/images/phantom.png: a phantom from random Fourier rows, and from evenly spaced ones.

    python scripts/pictures/phantom.py

The phantom is flat but for its edges, so its differences down each column are sparse. Their
Fourier coefficients are the image's own, each times a known factor. Basis pursuit recovers the
differences, and summing them gives the image.
"""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from jlstream import recover

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "phantom.png"
SIDE = 256
# Shepp and Logan's head, with its contrast raised: level, half axes, centre, and degrees of turn.
ELLIPSES = [
    (1.0, 0.69, 0.92, 0, 0, 0),
    (-0.8, 0.6624, 0.874, 0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0, 18),
    (0.1, 0.21, 0.25, 0, 0.35, 0),
    (0.1, 0.046, 0.046, 0, 0.1, 0),
    (0.1, 0.046, 0.046, 0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]

Image = NDArray[np.float64]
Mask = NDArray[np.bool_]


def phantom() -> Image:
    up, across = np.mgrid[1 : -1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    image = np.zeros((SIDE, SIDE))
    for level, width, height, x, y, degrees in ELLIPSES:
        turned = (across - x + 1j * (up - y)) * np.exp(-1j * np.radians(degrees))
        image += level * (np.hypot(turned.real / width, turned.imag / height) <= 1)
    return image


def random_frequencies() -> Mask:
    """Return a quarter of the frequencies, each with its mirror image, as in the even choice."""
    draws = np.random.default_rng(0).random((SIDE, SIDE))
    draws += np.roll(draws[::-1, ::-1], 1, axis=(0, 1))
    return draws < np.quantile(draws, 0.25)


def even_frequencies() -> Mask:
    mask = np.zeros((SIDE, SIDE), bool)
    mask[::2, ::2] = True
    return mask


def real_form(spectrum: NDArray[np.complex128]) -> Image:
    """Over a mirrored set of frequencies, this keeps all that a real image's spectrum holds."""
    return spectrum.real - spectrum.imag


def fourier_rows(mask: Mask) -> LinearOperator:
    def forward(x: Image) -> Image:
        return real_form(fft.fft2(x.reshape(mask.shape), norm="ortho")[mask])

    def adjoint(y: Image) -> Image:
        spread = np.zeros(mask.shape)
        spread[mask] = y
        return real_form(fft.fft2(spread, norm="ortho")).ravel()

    return LinearOperator((mask.sum(), mask.size), forward, adjoint, dtype=np.float64)


def rebuild(image: Image, mask: Mask) -> tuple[Image, bool]:
    """Return the image from its spectrum on `mask` alone, and whether `recover` vouches for it."""
    measured = fft.fft2(image, norm="ortho")[mask]
    differencing = 1 - np.exp(-2j * np.pi * np.nonzero(mask)[0] / SIDE)
    result = recover(real_form(measured * differencing), fourier_rows(mask), shape=mask.shape)
    return result.x.cumsum(axis=0), result.unique


def main() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # The titles tell the verdict.
    image = phantom()
    panels = {f"Original\n{SIDE} × {SIDE}": image}
    for name, mask in ("Random", random_frequencies()), ("Evenly spaced", even_frequencies()):
        found, unique = rebuild(image, mask)
        error = np.linalg.norm(found - image) / np.linalg.norm(image)
        title = f"{name} rows, {mask.mean():.0%}\nrelative error {error:.1g}, unique={unique}"
        panels[title] = found
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    figure.savefig(PICTURE, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
