"""Take docs/images/dashboard.png: Chromium watches `jlstream run` while Kafka streams in.

python scripts/pictures/dashboard.py

The records are embeddings of WordNet's glosses (Princeton University), a few of them spoiled.
The dim is 256, since the default for them, 384, is a rotation and has no distortion to show.
"""

import math
import shutil
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import httpx
import orjson
from confluent_kafka import Producer
from playwright.sync_api import Page, sync_playwright

sys.path.append(str(Path(__file__).parents[1] / "bench"))
from corpora import Dataset, wordnet, wordnet_texts
from local_kafka import broker, running, wait_for

PICTURE = Path(__file__).parents[2] / "docs" / "images" / "dashboard.png"
NAME = "glosses"
SECONDS = 75
RATE = 1000
TICK = 0.02
LOOKED_UP = "a stringed instrument usually having six strings"


def message(number: int, data: Dataset, texts: list[str]) -> bytes:
    """Return a record. Now and then it has one of three faults that producers make."""
    vector = data.vectors[number]
    fault = number // 14_000 % 3 if number % 14_000 == 9000 else None
    given = {0: vector[:256], 1: 0 * vector}.get(fault, vector)
    record = {"id": number, "vector": given, "payload": {"gloss": texts[number]}}
    value = orjson.dumps(record, option=orjson.OPT_SERIALIZE_NUMPY)
    return value[:2048] if fault == 2 else value


def produce(address: str, data: Dataset, texts: list[str], stop: threading.Event) -> None:
    """Send records at a rate that swells and ebbs around RATE."""
    producer = Producer({"bootstrap.servers": address, "linger.ms": 1})
    start, sent = time.monotonic(), 0
    while not stop.wait(TICK):
        elapsed = time.monotonic() - start
        due = min(len(data.vectors), int(RATE * (elapsed + 2 * math.sin(elapsed / 6))))
        for number in range(sent, due):
            producer.produce(NAME, message(number, data, texts), b"%d" % number)
        sent = due
        producer.poll(0)
    producer.flush(10)


def ask(http: httpx.Client, data: Dataset, stop: threading.Event) -> None:
    while not stop.is_set():
        for query in data.queries:
            http.post(f"/collections/{NAME}/points/query", json={"query": query.tolist()})
            if stop.wait(0.05):
                return


def is_ready(http: httpx.Client) -> bool:
    with suppress(httpx.TransportError):
        return http.get("/readyz").is_success
    return False


def photograph(page: Page, url: str, id_: int) -> None:
    page.goto(f"{url}/dashboard")
    page.wait_for_timeout(1000 * SECONDS)
    page.get_by_label("Neighbours").fill(str(id_))
    page.keyboard.press("Enter")
    page.locator("#hits tr").first.wait_for()
    page.get_by_label("Neighbours").blur()
    page.screenshot(path=PICTURE, full_page=True)


def main() -> None:
    data, texts, stop = wordnet(), wordnet_texts(), threading.Event()
    id_ = next(number for number, text in enumerate(texts) if text.startswith(LOOKED_UP))
    with broker() as kafka, sync_playwright() as playwright:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        url, topic = f"http://127.0.0.1:{port}", kafka.topic(NAME, partitions=4)
        config = {
            "source": {"kind": "kafka", "bootstrap_servers": kafka.address, "topic": topic},
            "projection": {"input_dim": 384, "dim": 256},
            "store": {"path": str(kafka.folder / "data")},
            "server": {"port": port, "collection": NAME},
        }
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
        page = browser.new_page(viewport={"width": 1280, "height": 720}, device_scale_factor=1.5)
        with (
            running(kafka.folder / "config.yaml", config),
            httpx.Client(base_url=url, trust_env=False, timeout=60) as http,
            ThreadPoolExecutor(2) as pool,
        ):
            wait_for(lambda: is_ready(http), 0.2)
            jobs = [
                pool.submit(produce, kafka.address, data, texts, stop),
                pool.submit(ask, http, data, stop),
            ]
            try:
                photograph(page, url, id_)
            finally:
                stop.set()
            for job in jobs:
                job.result()


if __name__ == "__main__":
    main()
