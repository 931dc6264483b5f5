"""The C extensions. They are optional: without a compiler, their NumPy fallbacks serve."""

from pathlib import Path

from setuptools import Extension, setup

SOURCE = Path("pipeline/jlstream")


def extension(package: str, name: str) -> Extension:
    folder = SOURCE.joinpath(*package.split("."))
    return Extension(
        f"jlstream.{package}.{name}",
        sources=[str(folder / f"{name}.c")],
        depends=[str(header) for header in sorted(SOURCE.rglob("*.h"))],
        # A fused multiply-add would round differently from the fallback.
        extra_compile_args=["-O3", "-ffp-contract=off"],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[
        extension("projection.native", "_kernel"),
        extension("store", "_rows"),
        extension("index.native", "_lists"),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
