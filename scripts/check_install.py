"""Install jlstream each way that a user might, into clean environments, and try it there.

    python scripts/check_install.py [readme wheel git sdist no-compiler lowest]

The first three are the default. It builds the committed files, and needs the package registry, Java
and Maven. `readme` runs the README's code as written in a fresh clone, so its ports must be free.
`lowest` runs the core's tests on the lowest dependency versions that are declared.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from tests.support.broker import Broker  # noqa: E402
from tests.support.readme import follow_readme  # noqa: E402

EXTRAS = "avro,confluent,hdf5,parquet,protobuf,report,safetensors,sklearn,wavelets,xlsx"
WAYS = "readme", "wheel", "git", "sdist", "no-compiler", "lowest"
README_PORTS = 6333, 7333, 9092, 9093
TEST_TOOLS = "pytest", "pytest-timeout", "pytest-xdist", "hypothesis", "pandas", "httpx"
TEST_CLIENTS = "qdrant-client", "playwright"
NEED_OTHER_CLIENTS = (
    *("tests/server", "tests/cluster", "tests/test_docker.py"),
    "tests/formats/registry/test_serializers.py",
)


def run(*words: object, cwd: Path, **environment: str) -> str:
    done = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{' '.join(map(str, words))} failed:\n{done.stdout}")
    return done.stdout


def install(way: str, work: Path, folder: Path) -> None:
    pip = folder / "venv/bin/pip"
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    [wheel], [sdist] = work.glob("dist/*-abi3-*.whl"), work.glob("dist/*.tar.gz")
    if way == "lowest":
        uv = sys.executable, "-m", "uv", "pip", "install", "--python", "venv/bin/python"
        lowest = "--compile-bytecode", "--resolution", "lowest-direct"
        run(*uv, *lowest, "-e", f"{work / 'source'}[{EXTRAS}]", cwd=folder)
        (folder / "lowest.txt").write_text(run(pip, "freeze", "--exclude-editable", cwd=folder))
        run(*uv, "--constraints", "lowest.txt", *TEST_TOOLS, *TEST_CLIENTS, cwd=folder)
    elif way == "no-compiler":
        run(pip, "install", "--no-cache-dir", sdist, cwd=folder, CC="/bin/false")
    else:
        source = {"wheel": wheel, "sdist": sdist, "git": f"git+{(work / 'source').as_uri()}"}[way]
        run(pip, "install", source, cwd=folder)


def try_out(way: str, folder: Path, servers: str) -> str:
    jlstream = folder / "venv/bin/jlstream"
    demo = run(jlstream, "demo", cwd=folder)
    assert "shutil.rmtree" in demo and (folder / "jlstream-demo/queries.npy").exists(), demo
    lines = (json.dumps({"id": number, "vector": [1, number, 3]}) for number in range(1000))
    (folder / "points.jsonl").write_text("\n".join(lines))
    topic = "--topic", way, "--bootstrap-servers", servers
    run(jlstream, "produce", "points.jsonl", *topic, cwd=folder)
    run(jlstream, "init", *topic, "--store", "data", cwd=folder)
    run(jlstream, "run", "jlstream.yaml", "--until-idle", cwd=folder)
    shown = run(jlstream, "status", "--store", "data", "--json", cwd=folder)
    status = json.loads(shown.splitlines()[-1])  # After the fallback's warning, if any.
    assert status["count"] == 1000, status
    assert ("numpy" in status["kernel"]) == ("slower" in demo) == (way == "no-compiler"), demo
    assert list(folder.glob("venv/**/jlstream/py.typed")) or way == "lowest"
    return f"the demo ran, and 1,000 records came from Kafka, on the {status['kernel']} kernel"


def try_readme(work: Path) -> str:
    for port in README_PORTS:  # Or its commands would reach someone else's server.
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError as error:
            sys.exit(f"The README needs the port {port}: {error.strerror}")
    run("git", "clone", ROOT, "readme", cwd=work)
    clone, kafka = work / "readme", str(work / "readme-kafka")
    folders = [each for each in os.get_exec_path() if not Path(each, "jlstream").exists()]
    path = os.pathsep.join(folders)
    try:
        return follow_readme(clone / "README.md", clone, {}, PATH=path, JLSTREAM_KAFKA_DIR=kafka)
    finally:
        run("scripts/kafka", "kill", cwd=clone, JLSTREAM_KAFKA_DIR=kafka)


def main() -> None:
    ways = sys.argv[1:] or list(WAYS[:3])
    if not set(ways) <= set(WAYS):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        if "readme" in ways:
            print(f"{try_readme(work)}\nreadme: every command ran", flush=True)
            ways.remove("readme")
        if not ways:
            return
        run("git", "clone", ROOT, "source", cwd=work)
        run(sys.executable, "-m", "uv", "build", "source", "--out-dir", "dist", cwd=work)
        broker = Broker(work / "kafka").start()
        try:
            for way in ways:
                (folder := work / way).mkdir()
                install(way, work, folder)
                print(f"{way}: {try_out(way, folder, broker.address)}", flush=True)
                if way == "lowest":
                    ignored = (f"--ignore={path}" for path in NEED_OTHER_CLIENTS)
                    pytest = folder / "venv/bin/pytest", "-q", "-n2", "--dist=loadfile", *ignored
                    print(run(*pytest, cwd=work / "source").splitlines()[-1])
        finally:
            broker.kill()


if __name__ == "__main__":
    main()
