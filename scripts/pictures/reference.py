"""Make the pictures of docs/monitoring.md with `jlstream report`.

    python scripts/pictures/reference.py FOLDER

FOLDER holds orl_faces.npz (The ORL Database of Faces, AT&T Laboratories Cambridge; arrays
`images` and `person`) and wheat_seeds.csv (Charytanowicz, Niewczas, Kulczycki, Kowalski, Lukasik
and Zak; UCI Machine Learning Repository; seven measurements and `variety`).
"""

import argparse
import re
import subprocess
import sys
from base64 import b64decode
from pathlib import Path
from tempfile import TemporaryDirectory

IMAGES = Path(__file__).parents[2] / "docs" / "images"
FACES = "--label person --kind gaussian --dim 200 --dims 10,20,50,100,200 --seeds 50"


def pictures(file: Path, flags: str) -> dict[str, bytes]:
    """Return the SVG of each section of a file's report."""
    with TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        command = [sys.executable, "-m", "jlstream", "report", str(file), "-o", str(page)]
        subprocess.run([*command, *flags.split()], check=True, stdout=subprocess.DEVNULL)
        text = page.read_text(encoding="utf-8")
    found = re.findall(r'<section id="(\w+)">.*?base64,([^"]+)"', text, re.DOTALL)
    return {name: b64decode(picture) for name, picture in found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    faces = pictures(folder / "orl_faces.npz", FACES)
    wheat = pictures(folder / "wheat_seeds.csv", "--label variety")
    IMAGES.mkdir(parents=True, exist_ok=True)
    for name in "ratios", "recall", "errors":
        (IMAGES / f"faces-{name}.svg").write_bytes(faces[name])
    (IMAGES / "wheat-planes.svg").write_bytes(wheat["planes"])


if __name__ == "__main__":
    main()
