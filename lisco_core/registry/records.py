"""What the registry tells its callers. The API returns these as they are."""

from datetime import datetime
from typing import Literal, NamedTuple

from pydantic import BaseModel, Field

from lisco_core.results.report import Report

DEFAULT_ALIAS = "default"
ALIAS_PATTERN = r"^[A-Za-z][A-Za-z0-9_.-]{0,63}$"

Origin = Literal["builtin", "registered", "trained", "uploaded"]


class VersionKey(NamedTuple):
    """One version's identity. The checksum tells it from its namesake in a database restored from backup."""

    name: str
    version: int
    checksum: str


class Registration(BaseModel):
    """The version that holds a registered document."""

    name: str
    version: int
    warnings: list[str]


class ProblemInfo(BaseModel):
    """A problem, as the version behind its alias `default` has it."""

    name: str
    kind: str
    description: str | None
    version: int = Field(description="The version that `default` points at.")
    trained: bool = Field(description="Whether that version has a model.")
    aliases: dict[str, int]
    versions: list[int]


class VersionInfo(BaseModel):
    """One immutable version of a problem."""

    name: str
    version: int
    trained: bool
    source: Origin
    aliases: list[str] = Field(description="The aliases that point here now.")
    created_at: datetime
    checksum: str = Field(description="The checksum in the version's bundle.")
    document_checksum: str = Field(description="Equal for versions that hold the same document.")
    size_bytes: int = Field(description="The size of the bundle.")
    report: Report | None


class AliasMove(BaseModel):
    alias: str
    previous: int | None = Field(description="The version that it left. Null if the alias was new.")
    version: int | None = Field(description="Null if the alias was deleted.")
    cause: str = Field(
        description="`request`, or the `source` of the version that took it. Later releases may add names."
    )
    moved_at: datetime
