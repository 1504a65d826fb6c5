"""What is stored of each problem's requests: counts by the minute, and a bounded sample of their parameters."""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from functools import cache
from typing import Any

import numpy as np
import sqlalchemy as sa
from pydantic import BaseModel, Field
from sqlalchemy.dialects import postgresql, sqlite

from lisco_core.problems.inputs.values import entry_name
from lisco_core.problems.nlp import Nlp, Vector
from lisco_core.registry import rows
from lisco_core.registry.database import Database
from lisco_core.registry.records import DEFAULT_ALIAS
from lisco_core.registry.tables import Now, aliases, traffic_counts, traffic_samples, versions
from lisco_core.settings import Settings
from lisco_core.solving import Solver

KINDS = ("outside", "fallback", "slow", "ordinary")
KEPT_MINUTES = 24 * 60
FEWEST_REQUESTS = 20  # that say anything about drift
FEWEST_OUTSIDE = 10  # in the sample, that are more than strays
BINS_PER_DECADE = 20  # of the latencies' histogram: bin k holds the times near 10^(k / 20) ms


class TrafficCounts(BaseModel):
    requests: int = Field(description="Each instance of a batch counts.")
    outside: int = Field(description="Those with a parameter outside the training range.")
    stages: dict[str, int] = Field(description="By `solved_by`, with `none` for the unsolved.")
    median_ms: float | None = Field(description="Time in the solver, to within 6%.")
    p99_ms: float | None


class TrafficMinute(TrafficCounts):
    start: datetime
    versions: list[int] = Field(description="Those that answered.")


class DriftedParameter(BaseModel):
    name: str = Field(description="Of one entry, such as `x_init[1]`.")
    requests: int = Field(description="Those of the sample in which it is outside its training range.")
    lowest: float = Field(description="In the sample.")
    highest: float
    trained_lower: float | None
    trained_upper: float | None


class Drift(TrafficCounts):
    """The recent requests to the version behind `default`."""

    version: int
    window_s: float
    outside_share: float
    threshold: float
    drifting: bool = Field(description=f"Of {FEWEST_REQUESTS} or more requests, `threshold` or more were outside.")
    parameters: list[DriftedParameter] = Field(
        [], description="If any were outside: the five entries that most often are."
    )


class Traffic(BaseModel):
    problem: str
    recording: bool = Field(description="False when LISCO_TRAFFIC_SAMPLES is 0.")
    retrains_itself: bool = Field(description="Whether LISCO_RETRAIN_PROBLEMS names the problem.")
    samples: dict[str, int] = Field(description=f"Requests kept for training, by kind: {', '.join(KINDS)}.")
    drift: Drift
    minutes: list[TrafficMinute] = Field(description="Those that had requests, oldest first.")


def layout_of(nlp: Nlp) -> str:
    """Equal for documents whose flat parameter vectors mean the same."""
    named = [(block.name, *map(int, block.shape)) for block in nlp.parameters]
    return hashlib.sha256(repr(named).encode()).hexdigest()[:16]


def retrains_itself(settings: Settings, problem: str) -> bool:
    return problem in settings.retrain_problems or "*" in settings.retrain_problems


class TrafficStore:
    def __init__(self, database: Database, settings: Settings) -> None:
        self._database = database
        self._settings = settings

    def minute(self) -> int:
        """Minutes since 1970, by the database's clock."""
        with self._database.autocommit() as connection:
            return int(connection.execute(sa.select(Now())).scalar_one() // 60)

    def save(self, counts: list[dict[str, Any]], samples: list[dict[str, Any]]) -> None:
        """Each row replaces the one with its key. Those of a version that was deleted meanwhile are dropped."""
        with self._database.write() as connection:
            existing = {tuple(row) for row in connection.execute(sa.select(versions.c.name, versions.c.version))}
            for table, given in ((traffic_counts, counts), (traffic_samples, samples)):
                if kept := [row for row in given if (row["problem"], row["version"]) in existing]:
                    connection.execute(_upsert(table, connection.dialect.name), kept)

    def sample(self, nlp: Nlp) -> Vector:
        """The distinct parameter vectors that are kept for the problem, and that fit this document of it."""
        query = sa.select(traffic_samples.c.parameters).filter_by(problem=nlp.name, layout=layout_of(nlp))
        with self._database.autocommit() as connection:
            found = sorted(set(connection.scalars(query)))
        return np.frombuffer(b"".join(found), "<f8").reshape(len(found), len(nlp.parameter_lower))

    def outside(self, solver: Solver) -> list[DriftedParameter]:
        """The entries that the sample has outside this version's range, the most frequent first."""
        sample, model = self.sample(solver.nlp), solver.engine.model
        counts = ((sample < model.p_lower) | (sample > model.p_upper)).sum(axis=0)
        return [
            DriftedParameter(
                name=entry_name(solver.nlp.parameters, at),
                requests=counts[at],
                lowest=sample[:, at].min(),
                highest=sample[:, at].max(),
                trained_lower=model.p_lower[at],
                trained_upper=model.p_upper[at],
            )
            for at in np.argsort(-counts, kind="stable")[:5].tolist()
            if counts[at]
        ]

    def describe(self, name: str, minutes: int) -> Traffic:
        now, window_s = self.minute(), self._settings.drift_window_s
        shown, recent = now - minutes + 1, self._window_start(now)
        with self._database.read() as connection:
            version = rows.find(connection, name).version
            query = sa.select(traffic_counts).filter_by(problem=name).order_by(traffic_counts.c.minute)
            found = connection.execute(query.where(traffic_counts.c.minute >= min(shown, recent))).all()
            kinds = sa.select(traffic_samples.c.kind, sa.func.count()).filter_by(problem=name).group_by("kind")
            samples = dict.fromkeys(KINDS, 0) | {row[0]: row[1] for row in connection.execute(kinds)}
        by_minute = defaultdict(list)
        for row in found:
            by_minute[row.minute].append(row)
        latest = _add([row for row in found if row.minute >= recent and row.version == version])
        return Traffic(
            problem=name,
            recording=self._settings.traffic_samples > 0,
            retrains_itself=retrains_itself(self._settings, name),
            samples=samples,
            drift=Drift(
                **latest,
                version=version,
                window_s=window_s,
                outside_share=latest["outside"] / max(latest["requests"], 1),
                threshold=self._settings.drift_share,
                drifting=self._is_drifting(latest["requests"], latest["outside"]),
            ),
            minutes=[
                TrafficMinute(**_add(group), start=60 * minute, versions=sorted({row.version for row in group}))
                for minute, group in by_minute.items()
                if minute >= shown
            ],
        )

    def drifting(self) -> dict[str, bool]:
        """For each problem whose ``default`` has had requests lately."""
        c = traffic_counts.c
        query = (
            sa.select(c.problem, sa.func.sum(c.requests), sa.func.sum(c.outside))
            .join(aliases, (aliases.c.name == c.problem) & (aliases.c.version == c.version))
            .where(aliases.c.alias == DEFAULT_ALIAS, c.minute >= self._window_start(self.minute()))
            .group_by(c.problem)
        )
        with self._database.autocommit() as connection:
            return {name: self._is_drifting(count, outside) for name, count, outside in connection.execute(query)}

    def _window_start(self, minute: int) -> int:
        return minute - math.ceil(self._settings.drift_window_s / 60)

    def _is_drifting(self, requests: int, outside: int) -> bool:
        return requests >= FEWEST_REQUESTS and outside / requests >= self._settings.drift_share


def _add(counted: Sequence[sa.Row[Any]]) -> dict[str, Any]:
    stages, latencies = Counter[str](), Counter[int]()
    for row in counted:
        stages.update(row.stages)
        latencies.update(dict(row.latencies))
    return {
        "requests": sum(row.requests for row in counted),
        "outside": sum(row.outside for row in counted),
        "stages": stages,
        "median_ms": quantile_ms(latencies, 0.5),
        "p99_ms": quantile_ms(latencies, 0.99),
    }


def quantile_ms(latencies: Counter[int], share: float) -> float | None:
    left = share * latencies.total()
    for place, count in sorted(latencies.items()):
        if (left := left - count) <= 0:
            return 10 ** (place / BINS_PER_DECADE)
    return None


@cache
def _upsert(table: sa.Table, dialect: str) -> sa.Insert:
    statement = (sqlite.insert if dialect == "sqlite" else postgresql.insert)(table)
    values = {c.name: statement.excluded[c.name] for c in table.c if not c.primary_key}
    return statement.on_conflict_do_update(index_elements=table.primary_key, set_=values)
