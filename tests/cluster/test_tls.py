"""A real Redis behind TLS, with a certificate that the test makes."""

import contextlib
import select
import socket
import socketserver
import ssl
import threading

import pytest

from lisco_core.jobs.broker import Broker
from lisco_core.settings import Settings
from tests.support.server import self_signed
from tests.support.services import Redis


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The port, and the file of a self-signed certificate for 127.0.0.1 only."""
    directory = tmp_path_factory.mktemp("tls")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*self_signed(directory))

    def relay(connection, *_):
        with (
            contextlib.suppress(OSError),
            context.wrap_socket(connection, server_side=True) as outer,
            socket.create_connection(("127.0.0.1", redis.port)) as inner,
        ):
            while (ready := select.select([outer, inner], [], [], 5)[0]) and (data := ready[0].recv(1 << 16)):
                (inner if ready[0] is outer else outer).sendall(data)

    with Redis(directory / "redis") as redis, socketserver.ThreadingTCPServer(("127.0.0.1", 0), relay) as front:
        front.daemon_threads = True
        threading.Thread(target=front.serve_forever, daemon=True).start()
        yield front.server_address[1], directory / "certificate"
        front.shutdown()


@pytest.mark.parametrize(
    ("url", "refusal"),
    [
        ("rediss://127.0.0.1:{}/0", "self-signed certificate"),
        ("rediss://localhost:{}/0?ssl_ca_certs={}", "Hostname mismatch"),
        ("rediss://127.0.0.1:{}/0?ssl_ca_certs={}", None),
        ("rediss://127.0.0.1:{}/0?ssl_cert_reqs=CERT_NONE", None),
    ],
)
def test_the_brokers_certificate_is_verified_unless_the_url_says_otherwise(url, refusal, secured, caplog):
    broker = Broker(None, Settings(broker_url=url.format(*secured)))
    assert broker.send([("job", "queue")]) == (refusal is None)
    assert refusal is None or refusal in caplog.records[-1].cause
