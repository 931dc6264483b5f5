"""Past a limit a request is refused quickly, and a busy server sheds load."""

import select
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

import pytest

from jlstream.server import serving
from jlstream.server.api import selection
from jlstream.server.http import budget, pool, protocol
from tests.support.broker import wait_for
from tests.support.server import POINTS, refusal, result, site

V = [1, 0, 0, 0]
COUNT = f"{POINTS}/count"
LIMITS = {"max_body_bytes": 2000, "max_batch_points": 3, "max_batch_queries": 2, "max_k": 20}


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with site(tmp_path_factory.mktemp("store"), **LIMITS) as served:
        served.fill(30)
        yield served


@contextmanager
def sent(served, text):
    with socket.create_connection(("127.0.0.1", served.port), timeout=60) as stream:
        stream.sendall(text.encode())
        yield stream


def head(length):
    return f"POST {COUNT} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}\r\n\r\n"


def nested(depth):
    return {"must": [nested(depth - 1)]} if depth > 1 else {}


@pytest.mark.parametrize(
    ("line", "body", "limit", "name"),
    [
        ("PUT ", lambda n: {"points": [{"id": 1, "vector": V}] * n}, 3, "max_batch_points"),
        ("PUT ", lambda n: {"batch": {"ids": [1] * n, "vectors": [V] * n}}, 3, "max_batch_points"),
        ("POST ", lambda n: {"ids": [1] * n}, 3, "max_batch_points"),
        ("POST /delete", lambda n: {"points": [99] * n}, 3, "max_batch_points"),
        ("POST /query", lambda n: {"query": V, "limit": n}, 20, "max_k"),
        ("POST /query", lambda n: {"query": V, "offset": n}, 10, "max_k"),
        ("POST /scroll", lambda n: {"limit": n}, 20, "max_k"),
        ("POST /query/batch", lambda n: {"searches": [{"query": V, "limit": n}] * 2}, 10, "max_k"),
        ("POST /query/batch", lambda n: {"searches": [{"query": V}] * n}, 2, "max_batch_queries"),
        ("POST /count", lambda n: {"filter": nested(n)}, 16, "16 levels"),
    ],
)
def test_a_request_at_a_limit_is_taken_and_one_past_it_is_not(served, line, body, limit, name):
    method, path = line.split(" ")
    assert served.http.request(method, POINTS + path, json=body(limit)).status_code == 200
    assert name in refusal(served.http.request(method, POINTS + path, json=body(limit + 1)), 400)


def test_an_answer_holds_a_bounded_number_of_vector_values(served, monkeypatch):
    monkeypatch.setattr(selection, "MAX_VECTOR_VALUES", 39)
    response = served.http.post(f"{POINTS}/query", json={"query": V, "with_vector": True})
    assert "ask for fewer points" in refusal(response, 400)


def test_a_large_body_is_refused_before_it_is_sent(served):
    with sent(served, head(10**10)) as stream:
        assert stream.recv(4096).startswith(b"HTTP/1.1 413")


def test_a_body_of_unstated_length_is_limited_too(served):
    assert result(served.http.post(COUNT, content=iter([b"{}", b" " * 1998])))
    response = served.http.post(COUNT, content=iter([b"{}", b" " * 1999]))
    assert "max_body_bytes" in refusal(response, 413)


def test_unfinished_bodies_share_one_budget_and_give_way_to_others(served):
    def status():
        return served.http.post(COUNT, content=b"{}".ljust(100)).status_code

    with ExitStack() as stack:
        streams = [
            stack.enter_context(sent(served, head(2000) + " " * 1999))
            for _ in range(pool.HELD_BODIES + 1)
        ]
        [last], _, _ = select.select(streams, [], [], 60)
        assert last.recv(4096).startswith(b"HTTP/1.1 429")
        assert status() == 200


def test_more_stalled_bodies_than_max_pending_shut_nobody_out(served):
    with ExitStack() as stack:
        for _ in range(140):
            stack.enter_context(sent(served, head(10) + "{"))
        assert result(served.http.post(COUNT, json={}))


def test_the_longest_stalled_connection_makes_room_for_a_new_one(tmp_path, monkeypatch):
    monkeypatch.setattr(serving, "MAX_CONNECTIONS", 8)
    with site(tmp_path) as served, ExitStack() as stack:
        streams = [stack.enter_context(sent(served, head(10) + "{")) for _ in range(20)]
        assert result(served.http.post(COUNT, json={})) == {"count": 0}
        assert len(select.select(streams, [], [], 0)[0]) >= 13


@pytest.fixture(scope="module")
def bulky(tmp_path_factory):
    """Its scroll is larger than the kernel's buffers."""
    with site(tmp_path_factory.mktemp("bulky")) as served:
        points = [{"id": n, "vector": V, "payload": {"text": "x" * 800_000}} for n in range(10)]
        assert result(served.http.put(POINTS, json={"points": points}))
        yield served


def unread_scroll(served, stack):
    stream = stack.enter_context(sent(served, head(2).replace("count", "scroll") + "{}"))
    assert stream.recv(12) == b"HTTP/1.1 200"
    return stream


def is_whole(stream):
    last = b""
    with suppress(ConnectionError):
        while b'"status":"ok"' not in last and (more := stream.recv(1 << 20)):
            last = last[-20:] + more
    return b'"status":"ok"' in last


def test_unread_replies_share_one_budget_and_give_way_to_others(bulky, monkeypatch, caplog):
    monkeypatch.setattr(protocol, "HELD_REPLY_BYTES", 20_000_000)
    monkeypatch.setattr(protocol, "_replies", {})
    monkeypatch.setattr(budget, "_SLOW_SECONDS", 0)
    with ExitStack() as stack:
        streams = [unread_scroll(bulky, stack) for _ in range(5)]
        assert len(result(bulky.http.post(f"{POINTS}/scroll", json={}))["points"]) == 10
        assert list(map(is_whole, streams)) == [False] * 4 + [True]
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_a_reply_that_is_never_read_is_dropped(bulky, monkeypatch):
    monkeypatch.setattr(protocol, "STALL_SECONDS", 0.05)
    monkeypatch.setattr(protocol, "_replies", budgets := {})
    with ExitStack() as stack:
        stream = unread_scroll(bulky, stack)
        wait_for(lambda: budgets and not any(one._held for one in budgets.values()))
        assert not is_whole(stream)


def test_requests_sent_ahead_of_their_turn_are_answered_up_to_a_limit(served):
    def answers(count):
        text = b""
        with sent(served, (head(2) + "{}") * count) as stream, suppress(ConnectionError):
            while text.count(b"200 OK") < count and (more := stream.recv(1 << 16)):
                text += more
        return text.count(b"200 OK")

    assert answers(protocol.MAX_PIPELINED) == protocol.MAX_PIPELINED
    assert answers(200) < 200


def test_a_stalled_body_times_out(served, monkeypatch):
    monkeypatch.setattr(pool, "BODY_SECONDS", 0.05)
    with sent(served, head(10) + "{") as stream:
        assert stream.recv(4096).startswith(b"HTTP/1.1 408")


@pytest.mark.parametrize("text", ["", "GET /healthz HT"])
def test_a_connection_that_sends_no_request_is_closed(served, monkeypatch, text):
    monkeypatch.setattr(protocol, "HEAD_SECONDS", 0.5)
    with sent(served, text) as stream:
        assert stream.recv(4096) == b""


def test_a_later_request_on_a_connection_must_finish_its_head_too(served, monkeypatch):
    with sent(served, "HEAD /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n") as stream:
        assert stream.recv(4096).startswith(b"HTTP/1.1 200")
        monkeypatch.setattr(protocol, "HEAD_SECONDS", 0.05)
        stream.sendall(b"GET /healthz HT")
        assert stream.recv(4096) == b""


def test_long_headers_are_refused(served):
    with sent(served, "GET / HTTP/1.1\r\nx: ".ljust(protocol.MAX_HEAD_BYTES + 1, "a")) as stream:
        assert stream.recv(4096).startswith(b"HTTP/1.1 400")


def test_a_busy_server_answers_429_and_stays_healthy(tmp_path, monkeypatch):
    entered, release = threading.Semaphore(0), threading.Event()

    with site(tmp_path, max_pending=2) as served, ThreadPoolExecutor(2) as pool:
        served.fill(5)
        search = type(served.engine).search

        def held(*arguments, **keywords):
            if threading.current_thread().name.startswith("jlstream-read"):
                entered.release()
                release.wait(60)
            return search(*arguments, **keywords)

        def ask():
            return served.http.post(f"{POINTS}/query", json={"query": V})

        monkeypatch.setattr(type(served.engine), "search", held)
        waiting = [pool.submit(ask), pool.submit(ask)]
        assert all(entered.acquire(timeout=60) for _ in waiting)
        turned_away = ask()
        others = [served.http.get(path) for path in ("/healthz", "/metrics", "/dashboard/data")]
        others.append(served.http.put(POINTS, json={"points": [{"id": 1, "vector": V}]}))
        release.set()
        assert "max_pending" in refusal(turned_away, 429)
        assert turned_away.headers["retry-after"] == "1"
        assert [response.status_code for response in others] == [200] * 4
        assert [len(result(one.result())["points"]) for one in waiting] == [5, 5]
        assert result(ask())
