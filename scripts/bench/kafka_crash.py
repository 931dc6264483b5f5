"""All 60,000 Fashion-MNIST images through Kafka, with `kill -9` twice on the way.

    python scripts/bench/kafka_crash.py

A repeated record would only overwrite itself, so the final count proves little. After each kill
the store must also hold exactly as many points as its offsets say were read, and at the end every
vector must be the image of its id, bit for bit.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from subprocess import Popen

import numpy as np

from corpora import Matrix, fashion_images
from jlstream.engine import Engine
from jlstream.kafka.positions import from_stored
from jlstream.options import StoreOptions
from jlstream.store import exists, read_status
from local_kafka import broker, running, wait_for
from measuring import met, print_table

TOPIC = "fashion"
KILLS = 0.2, 0.6
"""The shares of the images at which the process is killed."""


def count(store: Path) -> int:
    return read_status(store)["count"] if exists(store) else 0


def follow(process: Popen[bytes], store: Path, points: float) -> None:
    """Return once the store holds that many points."""
    wait_for(lambda: process.poll() is not None or count(store) >= points, 0.005)
    if process.returncode is not None:
        sys.exit("jlstream stopped by itself.")


def audit(store: Path, images: Matrix) -> tuple[int, int, int]:
    """Return the records read by the offsets, the points, and those that equal their image."""
    with Engine.open(StoreOptions(store), read_only=True) as engine:
        read = sum(at.offset for at in from_stored(engine.positions).values())
        points = engine.retrieve(list(range(len(images))), with_vectors=True)
        right = sum(np.array_equal(point.vector, images[int(point.id)]) for point in points)
        return read, len(engine), right


def main() -> None:
    images, sound, rows = fashion_images(), True, []
    parts = np.array_split(np.arange(len(images)), len(KILLS) + 1)
    with broker() as kafka, ThreadPoolExecutor(1) as producer:
        store, path = kafka.folder / "store", kafka.folder / "config.yaml"
        source = {"bootstrap_servers": kafka.address, "topic": kafka.topic(TOPIC, 3)}
        config: dict[str, object] = {
            "source": {"kind": "kafka", **source, "format": "json"},
            "index": {"metric": "l2"},
            "store": {"path": str(store)},
        }
        for part, share in zip(parts, [*KILLS, None], strict=True):
            sending = producer.submit(kafka.fill, TOPIC, images[part], "json", int(part[0]))
            if share is None:
                sending.result()
                with running(path, config, "--until-idle") as process:
                    sound &= process.wait() == 0
            else:
                with running(path, config) as process:
                    follow(process, store, share * len(images))
            sending.result()
            figures = audit(store, images)
            holds = len(set(figures)) == 1 and (share is not None or figures[0] == len(images))
            rows.append(("kill -9" if share else "the end", part[-1] + 1, *figures, met(holds)))
            sound &= holds
    print_table(["after", "sent", "read", "points", "equal to their image", "met"], rows)
    if not sound:
        sys.exit("Records were lost, doubled or changed.")


if __name__ == "__main__":
    main()
