"""Run docker/Dockerfile's commands without Docker: install, start, and pass the health check.

    python scripts/rehearse_image.py

Each stage gets a temporary folder for its root, and this Python stands in for the base image's.
The start command runs with the image's variables alone, against a broker from scripts/kafka, and
listens on 127.0.0.1. As root, it runs as the image's user, who must be able to read this Python.
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]
IMAGE_PATHS = re.compile(r"/(?:opt|etc|var/lib)/jlstream|/src\b")
IGNORED = shutil.ignore_patterns("__pycache__", "*.egg-info", "*.so")
AS_ROOT = os.getuid() == 0
KEY = "rehearsal"
POINTS = 300


@dataclass
class Image:
    """What the Dockerfile says about running."""

    variables: dict[str, str]
    folder: str = "/"
    user: int = 0
    commands: dict[str, list[str]] = field(default_factory=dict)

    def start(self, command: list[str], **options: object) -> subprocess.Popen:
        identity = {"user": self.user, "group": self.user, "extra_groups": []} if AS_ROOT else {}
        return subprocess.Popen(command, cwd=self.folder, env=self.variables, **identity, **options)


def instructions(root: Path) -> Iterator[tuple[str, str]]:
    text = (REPOSITORY / "docker" / "Dockerfile").read_text().replace("\\\n", " ")
    for line in moved(text, root).splitlines():
        if line and not line.startswith("#"):
            name, _, rest = line.partition(" ")
            yield name, rest


def moved(text: str, root: Path) -> str:
    return IMAGE_PATHS.sub(lambda path: f"{root}{path[0]}", text)


def build(root: Path) -> Image:
    """Follow the Dockerfile. The first stage's files are set aside when the second begins."""
    base, earlier = root.with_name("base"), root.with_name("earlier")
    base.mkdir()
    (base / "python").symlink_to(Path(sys.executable).resolve())
    image = Image({"PATH": f"{base}:/usr/bin:/bin"})
    for name, rest in instructions(root):
        print(name, rest.replace(str(root), ""), flush=True)
        if name == "FROM":
            if root.exists():
                root.rename(earlier)
            root.mkdir()
            image.folder = str(root)
        elif name == "WORKDIR":
            Path(rest).mkdir(parents=True, exist_ok=True)
            image.folder = rest
        elif name == "COPY" and rest.startswith("--from"):
            _, source, target = rest.split()
            shutil.copytree(earlier / Path(source).relative_to(root), target, symlinks=True)
        elif name == "COPY":
            *sources, target = rest.split()
            for source in sources:
                copy(REPOSITORY / source, Path(image.folder, target), root)
        elif name == "RUN":
            command = rest if AS_ROOT else re.sub(r" -[og] \d+", "", rest)
            # This machine's settings for pip, such as a mirror, but none for Python.
            own = {key: value for key, value in os.environ.items() if "PYTHON" not in key}
            quiet = {"cwd": image.folder, "stdout": subprocess.DEVNULL}
            subprocess.run(command, shell=True, env=own | image.variables, check=True, **quiet)
        elif name == "ENV":
            pairs = rest.replace("$PATH", image.variables["PATH"]).split()
            image.variables |= dict(pair.split("=") for pair in pairs)
        elif name == "USER":
            image.user = int(rest.partition(":")[0])
        elif name in ("ENTRYPOINT", "CMD", "HEALTHCHECK"):
            image.commands[name] = json.loads(rest[rest.index("[") :])
        elif name not in ("VOLUME", "EXPOSE"):
            sys.exit(f"{name} is not rehearsed.")
    shutil.rmtree(earlier)
    return image


def copy(source: Path, target: Path, root: Path) -> None:
    if source.is_dir():
        shutil.copytree(source, target, ignore=IGNORED)
    elif target.is_dir():
        shutil.copy(source, target)
    else:
        target.parent.mkdir(parents=True)
        target.write_text(moved(source.read_text(), root))


def free_ports(count: int) -> list[str]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(server.getsockname()[1]) for server in held]


@contextmanager
def kafka(home: Path) -> Iterator[str]:
    port, controller = free_ports(2)
    settings = os.environ | {
        "JLSTREAM_KAFKA_DIR": str(home),
        "JLSTREAM_KAFKA_PORT": port,
        "JLSTREAM_KAFKA_CONTROLLER_PORT": controller,
    }
    subprocess.run([REPOSITORY / "scripts" / "kafka", "start"], env=settings, check=True)
    try:
        yield f"127.0.0.1:{port}"
    finally:
        subprocess.run([REPOSITORY / "scripts" / "kafka", "stop"], env=settings, check=True)


def count(port: str) -> int | None:
    connection = HTTPConnection("127.0.0.1", int(port), timeout=30)
    connection.request("POST", "/collections/embeddings/points/count", "{}", {"api-key": KEY})
    return json.load(connection.getresponse()).get("result", {}).get("count")


def wait_until(what: str, condition: Callable[[], bool], server: subprocess.Popen) -> None:
    deadline = time.monotonic() + 120
    while not condition():
        if server.poll() is not None or time.monotonic() > deadline:
            sys.exit(f"Failed: {what}.")
        time.sleep(0.2)
    print(f"Passed: {what}.", flush=True)


def try_out(image: Image, brokers: str) -> None:
    """Send the sample as compose.yaml does, and start, query and stop the image's command."""
    [port] = free_ports(1)
    image.variables |= {
        "KAFKA_BOOTSTRAP_SERVERS": brokers,
        "JLSTREAM_API_KEY": KEY,
        "JLSTREAM_HOST": "127.0.0.1",
        "JLSTREAM_PORT": port,
    }
    produce = f"jlstream produce - --bootstrap-servers {brokers} --topic embeddings"
    with (REPOSITORY / "docker" / "sample.py").open() as sample:
        pipe = f"python - 2>/dev/null | head -n {POINTS} | {produce}"
        if image.start(["sh", "-c", pipe], stdin=sample).wait():
            sys.exit("Failed: the sample producer.")

    def healthy() -> bool:
        return not image.start(image.commands["HEALTHCHECK"], stderr=subprocess.DEVNULL).wait()

    with image.start(image.commands["ENTRYPOINT"] + image.commands["CMD"]) as server:
        try:
            wait_until("the health check", healthy, server)
            wait_until("the sample is stored", lambda: count(port) == POINTS, server)
        finally:
            server.terminate()
    wait_until("a clean stop on SIGTERM", lambda: server.returncode == 0, server)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch).chmod(0o755)
        image = build(Path(scratch, "root"))
        size = sum(path.lstat().st_size for path in Path(scratch, "root").rglob("*"))
        print(f"The last stage adds {size / 1e6:.0f} MB to its base image.", flush=True)
        with kafka(Path(scratch, "kafka")) as brokers:
            try_out(image, brokers)


if __name__ == "__main__":
    main()
