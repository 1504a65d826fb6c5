"""Bounds on the size of what users send."""

from pydantic import PositiveInt
from pydantic_settings import BaseSettings, SettingsConfigDict


class Limits(BaseSettings):
    """Each field is also an environment variable: ``max_batch`` is ``LISCO_MAX_BATCH``."""

    model_config = SettingsConfigDict(env_prefix="LISCO_", env_ignore_empty=True)

    max_body_bytes: PositiveInt = 32 * 2**20
    max_batch: PositiveInt = 10_000
    max_unknowns: PositiveInt = 100_000
    max_training_unknowns: PositiveInt = 50_000
    max_operations: PositiveInt = 5_000_000
    max_nesting: PositiveInt = 200
    max_table_entries: PositiveInt = 250_000
