"""An OAuth token endpoint on loopback. Its unsigned tokens pass the test broker's own check."""

import base64
import json
import ssl
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

from jlstream.kafka.options import SaslOptions
from tests.support.stream import source

CLIENT, SECRET = "indexer", "s3cret: +/&="


def logging_in(broker, topic, client, login, **settings):
    address = broker.addresses["SASL_PLAINTEXT"]
    sasl = SaslOptions(**login)
    return source(broker, topic, client, bootstrap_servers=address, sasl=sasl, **settings)


def _encoded(claims):
    return base64.urlsafe_b64encode(json.dumps(claims).encode()).decode().rstrip("=")


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        pair = base64.b64decode(self.headers["Authorization"].removeprefix("Basic ")).decode()
        status, answer = self.server.answer or self._grant(pair, form)
        body = json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def _grant(self, pair, form):
        if form["grant_type"] != ["client_credentials"]:
            return 400, {"error": "unsupported_grant_type"}
        if list(map(unquote_plus, pair.split(":"))) != [CLIENT, SECRET]:
            return 401, {"error": "invalid_client", "error_description": pair}
        self.server.issued += 1
        now, life = time.time(), self.server.life
        claims = {"sub": CLIENT, "iat": now - 1, "exp": now + life, "scope": form.get("scope", [])}
        token = f"{_encoded({'alg': 'none'})}.{_encoded(claims)}."
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": life}

    def log_message(self, *arguments):
        pass


class TokenEndpoint(ThreadingHTTPServer):
    """Set `answer` to a status and a body, to have them given in place of a token."""

    def __init__(self, life=3600, keystore=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.life, self.issued, self.answer = life, 0, None
        if keystore:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(keystore)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        self.login = {
            "mechanism": "OAUTHBEARER",
            "token_url": f"http{'s' if keystore else ''}://127.0.0.1:{self.server_port}/{uuid.uuid4()}",
            "client_id": CLIENT,
            "client_secret": SECRET,
            "scope": "kafka",
        }
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *error):
        self.shutdown()
        self.server_close()
