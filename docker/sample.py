"""Print made-up vectors as JSON Lines, without end, for `jlstream produce -`."""

import itertools
import json

import numpy as np

INPUT_DIM = 256
GROUPS = 50
POINTS = 100_000  # Then the ids come round again, so a compacted topic stops growing.


def main() -> None:
    random = np.random.default_rng(0)
    centres = random.normal(size=(GROUPS, INPUT_DIM))
    for number in itertools.cycle(range(POINTS)):
        group = number % GROUPS
        vector = (centres[group] + 0.5 * random.normal(size=INPUT_DIM)).round(4)
        print(json.dumps({"id": number, "vector": vector.tolist(), "payload": {"group": group}}))


if __name__ == "__main__":
    main()
