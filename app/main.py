"""The ASGI application."""

import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from fastapi_offline import FastAPIOffline
from uvicorn.config import STARTUP_FAILURE

from app import dashboard, reference
from app.errors import ERROR_RESPONSES, handle_errors
from app.gateway import Gateway
from app.openapi import build_openapi
from app.routes import monitoring, problems, solve, sweeps, train
from app.state import State
from lisco_core import __version__
from lisco_core.errors import LiscoError
from lisco_core.logs import configure_logging
from lisco_core.settings import Settings

logger = logging.getLogger(__name__)


def create_api(**options: Any) -> FastAPI:
    """The routes, without the state that they need to answer. That is enough for the OpenAPI file."""
    api = FastAPIOffline(
        title="LISCO",
        summary="Certified solutions of parametric nonlinear programs.",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        responses=ERROR_RESPONSES,
        generate_unique_id_function=lambda route: route.name,
        separate_input_output_schemas=False,
        **options,
    )
    handle_errors(api)
    for resource in (solve, sweeps, problems, train, monitoring, dashboard, reference):
        api.include_router(resource.router)
    api.openapi = partial(build_openapi, api)  # type: ignore[method-assign]
    return api


def create_app() -> Gateway:
    """What each uvicorn process serves. It returns once the default versions are loaded."""
    settings = Settings.from_environment()
    configure_logging(settings)
    _stop_with_parent()
    try:
        state = State(settings)
        state.service.start()
    except LiscoError as error:
        logger.error(error.message)
        sys.exit(STARTUP_FAILURE)  # with any other status, uvicorn would start this worker again and again

    @asynccontextmanager
    async def lifespan(api: FastAPI) -> AsyncIterator[None]:
        yield
        await run_in_threadpool(state.close)

    api = create_api(lifespan=lifespan)
    api.state.lisco = state
    api.openapi()
    state.streams.set_switch_interval()
    # The imports leave so many objects behind that one full collection would stall requests for milliseconds.
    gc.collect()
    gc.freeze()
    return Gateway(api, state)


def _stop_with_parent() -> None:
    """A process of ``--workers`` whose parent was killed would keep the port, with nobody left to stop it."""
    if (parent := multiprocessing.parent_process()) is None:
        return

    def watch() -> None:
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, name="parent", daemon=True).start()
