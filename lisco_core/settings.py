"""Everything that an operator can set. docs/deployment.md describes each setting."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, NonNegativeInt, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import NoDecode

from lisco_core.errors import Detail, InvalidInputError
from lisco_core.limits import Limits

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Settings(Limits):
    """Each field is also an environment variable: ``broker_url`` is ``LISCO_BROKER_URL``."""

    home: Path = Field(Path("~/.lisco"), validate_default=True)
    # The URLs may hold passwords.
    database_url: str | None = Field(None, repr=False)
    broker_url: str | None = Field(None, repr=False)
    database_timeout_s: Seconds = 5.0

    api_key: SecretStr | None = None
    solve_key: SecretStr | None = None
    allow_open_bind: bool = False
    allowed_hosts: Annotated[tuple[str, ...], NoDecode] = ()

    max_queued_jobs: PositiveInt = 100
    max_sweep_bytes: PositiveInt = 2**31
    max_waiting_solves: PositiveInt = 256
    max_streams: PositiveInt = 256
    stream_idle_s: Seconds = 300.0
    solve_threads: PositiveInt | None = None
    default_time_limit_ms: PositiveInt = 30_000
    max_time_limit_ms: PositiveInt = 300_000
    cache_bytes: PositiveInt = 2**30
    cache_size: PositiveInt | None = None
    shutdown_timeout_s: Seconds = 20.0

    traffic_samples: NonNegativeInt = 4000
    drift_window_s: Annotated[float, Field(ge=60, le=86_400)] = 900.0
    drift_share: Annotated[float, Field(gt=0, le=1)] = 0.1
    retrain_problems: Annotated[tuple[str, ...], NoDecode] = ()
    retrain_budget_s: Annotated[Seconds, Field(le=7 * 86_400)] = 120.0
    retrain_every_s: Seconds = 3600.0
    retention_days: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None

    lease_s: Seconds = 20.0
    stall_s: Seconds = 300.0
    checkpoint_every_s: Seconds = 10.0
    max_attempts: PositiveInt = 3
    training_niceness: Annotated[int, Field(ge=0, le=19)] = 10
    worker_device: Literal["auto", "cpu", "cuda"] = "auto"

    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"
    access_log: bool = False

    @classmethod
    def from_environment(cls) -> Self:
        """The settings, or an error that names each wrong variable and repeats no value."""
        try:
            return cls()
        except ValidationError as error:
            details = [
                Detail(f"LISCO_{fault['loc'][0]}".upper(), fault["msg"].removeprefix("Value error, "))
                for fault in error.errors()
            ]
            raise InvalidInputError("; ".join(f"{d.field}: {d.message}" for d in details), details) from None

    @field_validator("home")
    @classmethod
    def _absolute(cls, home: Path) -> Path:
        return home.expanduser().absolute()

    @field_validator("database_url")
    @classmethod
    def _known_database(cls, url: str | None) -> str | None:
        if url and urlsplit(url).scheme not in ("sqlite", "postgres", "postgresql", "postgresql+psycopg"):
            raise ValueError("must look like postgresql://USER:PASSWORD@HOST/NAME or sqlite:///PATH")
        return url

    @field_validator("broker_url")
    @classmethod
    def _known_broker(cls, url: str | None) -> str | None:
        if url and urlsplit(url).scheme not in ("redis", "rediss"):
            raise ValueError("must look like redis://HOST:6379/0 or rediss://HOST:6379/0")
        return url

    @field_validator("allowed_hosts", mode="before")
    @classmethod
    def _comma_separated(cls, hosts: Any) -> Any:
        return hosts.lower().replace(",", " ").split() if isinstance(hosts, str) else hosts

    @field_validator("retrain_problems", mode="before")
    @classmethod
    def _names(cls, names: Any) -> Any:
        return names.replace(",", " ").split() if isinstance(names, str) else names

    @field_validator("log_level", "log_format", "worker_device", mode="before")
    @classmethod
    def _any_case(cls, word: Any) -> Any:
        return word.lower() if isinstance(word, str) else word
