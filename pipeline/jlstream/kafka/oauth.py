"""Access tokens for SASL OAUTHBEARER, by OAuth's client credentials grant (RFC 6749, 4.4).

Both client libraries take their tokens from here: kafka-python has no way to get one.
"""

import base64
import http.client
import re
import ssl
import threading
import time
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote_plus, urlencode, urlsplit

import orjson

from jlstream.errors import OptionError
from jlstream.kafka.errors import KafkaError, UnreachableError
from jlstream.kafka.options import SaslOptions

_TIMEOUT_SECONDS = 5  # Half of what a login to Kafka may take.
_MAX_ANSWER_BYTES = 1 << 20  # A bound on memory, should the address be no token endpoint.
_UNSTATED_SECONDS = 60
"""The life of a token that comes without `expires_in`: less than identity providers give."""
_TOKEN = re.compile(r"[\w.~+/-]+=*", re.ASCII)  # RFC 6750, 2.1.


@dataclass(frozen=True)
class AccessToken:
    """A bearer token, with its times in seconds since 1970."""

    text: str = field(repr=False)
    issued: float
    expires: float


_tokens: dict[object, AccessToken] = {}
_lock = threading.Lock()
"""Held while asking, so that the clients of a process share one token."""


def access_token(login: SaslOptions) -> AccessToken:
    """Return a token, renewed at half its life. While the endpoint is down, it serves its rest."""
    key = login.token_url, login.client_id, login.client_secret, login.scope, login.ca_file
    with _lock:
        token = _tokens.get(key)
        if token is None or time.time() > (token.issued + token.expires) / 2:
            try:
                token = _tokens[key] = _request(login)
            except UnreachableError:
                if token is None or time.time() > token.expires:
                    raise
        return token


def _request(login: SaslOptions) -> AccessToken:
    name, asked = f"The token endpoint at {urlsplit(login.token_url or '').netloc}", time.time()
    try:
        status, answer = _post(login)
    except ssl.SSLCertVerificationError as error:
        raise KafkaError(
            f"{name} is not trusted: {error.verify_message}. Set source.sasl.ca_file."
        ) from None
    except (OSError, http.client.HTTPException) as error:
        detail = error if isinstance(error, OSError) else "no answer in HTTP"
        raise UnreachableError(f"{name} cannot be reached ({detail})") from None
    if status >= 500 or status in (408, 429):
        raise UnreachableError(f"{name} cannot be reached (status {status})")
    if status in (400, 401, 403):
        # Only the standard's code is shown: a description may quote the request.
        code = re.fullmatch(r"(invalid|unauthorized|unsupported)_[a-z_]+", str(answer.get("error")))
        raise KafkaError(
            f"{name} refused the login of {login.client_id!r} ({code[0] if code else status}). "
            "Check client_id, client_secret and scope in source.sasl."
        )
    text, life = answer.get("access_token"), str(answer.get("expires_in"))
    if status != 200 or not isinstance(text, str) or not _TOKEN.fullmatch(text):
        raise KafkaError(f"{name} gave no token (status {status}). Check source.sasl.token_url.")
    stated = re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?", life)
    return AccessToken(text, asked, asked + (float(life) if stated else _UNSTATED_SECONDS))


def _post(login: SaslOptions) -> tuple[int, dict[str, Any]]:
    """Ask the configured host alone: no redirect is followed, so the secret goes nowhere else."""
    url = urlsplit(login.token_url or "")
    pair = f"{quote_plus(login.client_id or '')}:{quote_plus(login.client_secret or '')}"
    headers = {
        "Accept": "application/json",
        "Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}",
        "Content-Type": "application/x-www-form-urlencoded",
    }
    form = {"grant_type": "client_credentials"} | ({"scope": login.scope} if login.scope else {})
    connection = (
        http.client.HTTPSConnection(url.netloc, timeout=_TIMEOUT_SECONDS, context=_trust(login))
        if url.scheme == "https"
        else http.client.HTTPConnection(url.netloc, timeout=_TIMEOUT_SECONDS)
    )
    with closing(connection):
        target = url._replace(scheme="", netloc="", fragment="").geturl()
        connection.request("POST", target or "/", urlencode(form), headers)
        response = connection.getresponse()
        body = response.read(_MAX_ANSWER_BYTES)
    if response.length and len(body) < _MAX_ANSWER_BYTES:
        raise ConnectionResetError("the answer was cut short")
    try:
        answer = orjson.loads(body)
    except orjson.JSONDecodeError:
        answer = None
    return response.status, answer if isinstance(answer, dict) else {}


def _trust(login: SaslOptions) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=login.ca_file)
    except OSError as error:
        raise OptionError("source.sasl.ca_file", f"cannot be read: {error}") from None
