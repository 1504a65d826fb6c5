"""``lisco serve``"""

import logging
import os
import socket
import tempfile
from typing import Annotated, Any

import typer

from lisco_core.errors import InvalidInputError, UnavailableError

logger = logging.getLogger(__name__)

# Shared with the benchmark's bare route, so that the two differ only in the application.
UVICORN_OPTIONS: dict[str, Any] = {
    "access_log": False,
    "log_config": None,
    "proxy_headers": False,
    "server_header": False,
    "ws": "websockets-sansio",
    "ws_per_message_deflate": False,
    # A client that is busy between two solves answers no ping. LISCO_STREAM_IDLE_S ends a stream that was left.
    "ws_ping_interval": None,
    # Longer than the minute for which load balancers keep an idle connection.
    "timeout_keep_alive": 75,
}


def serve(
    host: Annotated[str, typer.Option(help="Beyond loopback, set LISCO_API_KEY.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535)] = 8000,
    workers: Annotated[int, typer.Option(min=1, help="Processes. Give one for each core.")] = 1,
) -> None:
    """Serve the API and the dashboard."""
    import uvicorn
    from uvicorn.config import STARTUP_FAILURE
    from uvicorn.supervisors import Multiprocess

    from app.access import is_loopback
    from lisco_core.logs import configure_logging
    from lisco_core.settings import Settings

    settings = Settings.from_environment()
    if not (is_loopback(host) or settings.api_key or settings.solve_key or settings.allow_open_bind):
        raise InvalidInputError.at(
            "--host",
            f"{host!r} would open this server to the network without a key. Set LISCO_API_KEY, or "
            "LISCO_ALLOW_OPEN_BIND=true if something else guards it.",
        )
    _check_address(host, port)
    configure_logging(settings)
    options: dict[str, Any] = UVICORN_OPTIONS | {"host": host, "port": port, "factory": True}
    options["timeout_graceful_shutdown"] = settings.shutdown_timeout_s
    options["ws_max_size"] = settings.max_body_bytes
    if workers == 1:
        uvicorn.run("app.main:create_app", workers=1, **options)
        return
    with tempfile.TemporaryDirectory(prefix="lisco-metrics-") as directory:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = directory
        # A worker that is building a large problem can miss the default of 5 s without being hung.
        config = uvicorn.Config("app.main:create_app", workers=workers, timeout_worker_healthcheck=15, **options)
        supervisor = Multiprocess(config, sockets=[config.bind_socket()])
        supervisor.run()
    if any(process.exitcode == STARTUP_FAILURE for process in supervisor.processes):
        raise typer.Exit(STARTUP_FAILURE)


def _check_address(host: str, port: int) -> None:
    """Fail now rather than after the start, which can take a minute."""
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        raise UnavailableError(f"Cannot listen on {host}:{port}: {reason}. Try another --port or --host.") from None
