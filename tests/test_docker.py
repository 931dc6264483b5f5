"""The files in docker/: linted, and their configs loaded with the variables that they are given."""

import itertools
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from jlstream.cluster.options import NodeAddress
from jlstream.config import load_config
from tests.support.cli import status
from tests.support.command import jlstream
from tests.support.needs import ROOT, need

DOCKER = ROOT / "docker"
DOCKERFILE = (DOCKER / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DOCKER / "compose.yaml").read_text())["services"]
[VOLUME] = re.findall(r"^VOLUME (.*)", DOCKERFILE, re.MULTILINE)
[PORT] = map(int, re.findall(r"^EXPOSE (.*)", DOCKERFILE, re.MULTILINE))
[CONFIG] = re.findall(r"^COPY docker/jlstream.yaml (.*)", DOCKERFILE, re.MULTILINE)


@pytest.mark.parametrize(
    "command",
    [
        "hadolint Dockerfile",
        "check-jsonschema --builtin-schema vendor.compose-spec compose.yaml",
        "kubernetes-validate --strict kubernetes.yaml",
    ],
)
def test_the_linters_pass(command):
    tool, *words = command.split()
    path = Path(sys.executable).with_name(tool)
    need(path.exists(), f"{tool} is not installed")
    done = subprocess.run([path, *words], cwd=DOCKER, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def load(path, variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, re.sub(r"\$\{.*\}", "12345", value))  # As the user exports them.
    config = load_config(path)
    assert config.store.path.is_relative_to(VOLUME)
    assert (config.server.port, config.server.has_key) == (PORT, True)
    return config


def assert_they_form_a_cluster(configs):
    addresses = [c.cluster.own_address(c.server.host, c.server.port) for c in configs]
    assert len({config.cluster.node for config in configs}) == len(set(addresses)) == 3
    for (config, own), other in itertools.product(zip(configs, addresses, strict=True), addresses):
        assert config.cluster.allows(other.host, own)
        assert not config.cluster.allows("kafka", own)
    return addresses


def test_the_compose_services_find_kafka_and_each_other(monkeypatch):
    single = load(DOCKER / "jlstream.yaml", SERVICES["jlstream"]["environment"], monkeypatch)
    names = [name for name, service in SERVICES.items() if service.get("profiles") == ["shards"]]
    shards = [load(DOCKER / "shard.yaml", SERVICES[n]["environment"], monkeypatch) for n in names]
    assert assert_they_form_a_cluster(shards) == [NodeAddress(name, PORT) for name in names]
    assert all(f"./shard.yaml:{CONFIG}:ro" in SERVICES[name]["volumes"] for name in names)
    advertised = SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    for config in (single, *shards):
        assert advertised == f"PLAINTEXT://{config.source.servers}"
        assert f"--topic {config.source.topic} " in SERVICES["topic"]["command"]


def test_the_pods_find_each_other(monkeypatch, tmp_path):
    objects = list(yaml.safe_load_all((DOCKER / "kubernetes.yaml").read_text()))
    [files] = [one["data"] for one in objects if one["kind"] == "ConfigMap"]
    [pods] = [one["spec"] for one in objects if one["kind"] == "StatefulSet"]
    [container] = pods["template"]["spec"]["containers"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}
    assert (mounts["store"], mounts["config"]) == (VOLUME, str(Path(CONFIG).parent))
    path = tmp_path / "config.yaml"
    path.write_text(files[Path(CONFIG).name])
    given = {variable["name"]: "12345" for variable in container["env"]}
    names = [f"jlstream-{n}" for n in range(pods["replicas"])]
    configs = [load(path, given | {"POD_NAME": name}, monkeypatch) for name in names]
    assert [address.host for address in assert_they_form_a_cluster(configs)] == [
        f"{name}.{pods['serviceName']}.12345.svc.cluster.local" for name in names
    ]


def test_the_sample_fits_the_shards(tmp_path):
    with subprocess.Popen([sys.executable, DOCKER / "sample.py"], stdout=subprocess.PIPE) as sample:
        lines = b"".join(itertools.islice(sample.stdout, 20)).decode()
        sample.kill()
    jlstream("ingest", "-", "--store", tmp_path / "store", input=lines)
    input_dim = yaml.safe_load((DOCKER / "shard.yaml").read_text())["projection"]["input_dim"]
    found = status(tmp_path / "store")
    assert (found["count"], found["input_dim"]) == (20, input_dim)
