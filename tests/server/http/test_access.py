"""Keys, TLS, and the checks of Host and Origin. Every request goes to the test's own server."""

import re
import shutil
import ssl
import subprocess

import httpx
import pytest

from jlstream.errors import OptionError
from jlstream.server.http.access import AccessControl
from jlstream.server.http.responses import HttpError
from jlstream.server.options import ServerOptions
from jlstream.server.routes import OPERATIONS
from jlstream.server.serving import serve
from tests.support.needs import need
from tests.support.server import NAME, POINTS, SEED, refusal, result, site

WRITER, READER = "writer-key", "reader-key"
PAGES = ("/", "/metrics", "/openapi.json", "/dashboard")
ROUTES = [
    *(
        (one.method, one.path.replace("{name}", NAME).replace("{id:path}", "1"))
        for one in OPERATIONS
    ),
    *(("GET", path) for path in PAGES),
]


@pytest.fixture(scope="module")
def locked(tmp_path_factory):
    path = tmp_path_factory.mktemp("locked")
    with site(path, api_key=WRITER, read_only_api_key=READER) as served:
        served.fill(20)
        yield served


@pytest.fixture(scope="module")
def keyless(tmp_path_factory):
    with site(tmp_path_factory.mktemp("keyless"), allowed_hosts=("Search.Test",)) as served:
        yield served


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1", "search.test"])
def test_an_address_beyond_loopback_needs_a_key_or_an_opt_out(host):
    with pytest.raises(OptionError, match=r"server\.host .* Set server\.api_key"):
        ServerOptions(host=host)
    for way in ({"api_key": "k"}, {"read_only_api_key": "k"}, {"allow_unauthenticated": True}):
        assert ServerOptions(host=host, **way).host == host


def test_loopback_is_the_default_and_needs_nothing():
    assert ServerOptions().host == "127.0.0.1"
    assert not any(ServerOptions(host=host).has_key for host in ("localhost", "::1", "127.0.0.2"))


@pytest.mark.parametrize(
    "settings",
    [
        {"api_key": ""},
        {"api_key": "hunter2\n"},
        {"read_only_api_key": "hunter2", "api_key": "hunter2"},
        {"tls_key": "key.pem"},
        {"port": 65536},
        {"collection": "a/b"},
        {"allowed_hosts": ("http://a",)},
        {"max_k": 0},
    ],
)
def test_a_bad_setting_is_named_without_showing_a_key(settings):
    with pytest.raises(OptionError) as caught:
        ServerOptions(**settings)
    assert caught.value.key == f"server.{next(iter(settings))}"
    assert "hunter2" not in str(caught.value) + repr(ServerOptions(api_key="hunter2"))


@pytest.mark.parametrize(
    "headers",
    [{}, {"api-key": ""}, {"api-key": WRITER[:-1]}, {"authorization": f"Basic {WRITER}"}],
)
def test_a_key_guards_everything_but_the_health_checks(locked, headers):
    for method, path in [*ROUTES, ("GET", "/unknown")]:
        assert "key" in refusal(locked.http.request(method, path, headers=headers), 401)
    for path in ("/healthz", "/readyz"):
        assert locked.http.get(path, headers=headers).status_code == 200


@pytest.mark.parametrize(
    "spell", ["api-key:{}", "authorization:Bearer {}", "authorization:bearer {}"]
)
def test_the_read_only_key_reads_and_the_other_writes(locked, spell):
    reader, writer = (dict([spell.format(key).split(":")]) for key in (READER, WRITER))
    assert result(locked.http.post(f"{POINTS}/count", headers=reader)) == {"count": 20}
    for method, path in ROUTES:
        changes = method not in ("GET", "POST") or (
            method == "POST" and re.search("/(delete|payload|clear|aliases|points/batch)$", path)
        )
        assert (locked.http.request(method, path, headers=reader).status_code == 403) == bool(
            changes
        )
    assert result(locked.http.post(f"{POINTS}/delete", json={"points": [99]}, headers=writer))


def test_no_response_holds_the_seed_the_fingerprint_or_a_key(locked):
    secrets = str(SEED)[:15], f"{SEED:x}", locked.engine.projection.fingerprint, WRITER, READER
    for method, path in ROUTES:
        response = locked.http.request(method, path, headers={"api-key": WRITER})
        assert response.status_code in (200, 400, 405)
        assert not [secret for secret in secrets if secret in f"{response.headers}{response.text}"]


@pytest.mark.parametrize(
    ("name", "value", "status"),
    [
        ("host", "localhost:{}", 200),
        ("host", "[::1]:{}", 200),
        ("host", "search.test", 200),
        ("host", "other.test:{}", 403),
        ("host", "localhost.other.test", 403),
        ("host", "192.0.2.1", 403),
        ("origin", "http://127.0.0.1:{}", 200),
        ("origin", "http://localhost:{}", 200),
        ("origin", "https://search.test", 200),
        ("origin", "http://other.test:{}", 403),
        ("origin", "http://localhost:1", 403),
        ("origin", "null", 403),
    ],
)
def test_without_a_key_a_foreign_host_or_origin_is_refused(keyless, name, value, status):
    response = keyless.http.post(f"{POINTS}/count", headers={name: value.format(keyless.port)})
    assert response.status_code == status
    assert status == 200 or name.title() in refusal(response, 403)


def test_with_a_key_any_host_will_do(locked):
    assert result(locked.http.get("/collections", headers={"host": "a.test", "api-key": READER}))


def test_after_opting_out_addresses_pass_but_unlisted_names_do_not():
    gate = AccessControl(ServerOptions(host="0.0.0.0", allow_unauthenticated=True))
    assert gate.admit("/", [(b"host", b"192.0.2.1:6333")])
    with pytest.raises(HttpError, match="allowed_hosts"):
        gate.admit("/", [(b"host", b"other.test:6333")])


def test_tls(tmp_path):
    need(shutil.which("openssl"), "openssl is not installed")
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    words = (
        "openssl req -x509 -newkey ed25519 -nodes -subj /CN=t -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run([*words.split(), "-out", cert, "-keyout", key], check=True, capture_output=True)
    with site(tmp_path / "store", tls_cert=cert, tls_key=key) as served:
        trust = ssl.create_default_context(cafile=cert)
        assert served.url.startswith("https://")
        assert result(httpx.get(f"{served.url}/collections", verify=trust, trust_env=False))
        with pytest.raises(httpx.TransportError):
            served.http.get(f"http://127.0.0.1:{served.port}/collections")
    for wrong, message in ((cert, "cannot be loaded"), (tmp_path / "none", "not a file")):
        options = ServerOptions(port=0, tls_cert=cert, tls_key=wrong)
        with pytest.raises(OptionError, match=message), serve(options, None, None, writable=True):
            pass


def test_a_port_in_use_is_an_error_in_the_config(keyless):
    options = ServerOptions(port=keyless.port)
    with pytest.raises(OptionError, match="in use"), serve(options, None, None, writable=True):
        pass
