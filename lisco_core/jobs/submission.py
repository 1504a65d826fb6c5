"""A request to train, and the checks that refuse it before it is queued."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
import sqlalchemy as sa

from lisco_core.errors import ConflictError, InvalidInputError
from lisco_core.jobs.coverage import FEWEST_SAMPLES
from lisco_core.problems.build import build_nlp
from lisco_core.problems.document import dump_document, parse_document
from lisco_core.problems.inputs.values import flatten_many
from lisco_core.problems.nlp import Nlp, Vector
from lisco_core.registry import rows
from lisco_core.registry.bundle import canonical_json
from lisco_core.registry.cache import SolverCache
from lisco_core.registry.traffic import TrafficStore
from lisco_core.settings import Settings
from lisco_core.training.options import TrainingOptions, check_trainable


def digest(value: Any) -> str:
    return hashlib.sha256(canonical_json(value)).hexdigest()


class Submission(NamedTuple):
    """The fields of ``POST /train``."""

    problem: str
    options: TrainingOptions
    version: int | None = None
    alias: str | None = None
    samples: Sequence[Mapping[str, Any]] | None = None
    document: Mapping[str, Any] | None = None
    traffic: bool = False
    promote: bool = True

    @property
    def chosen(self) -> dict[str, Any]:
        """Options that older requests did not have count only where they are set."""
        chosen = self.options.model_dump(include=set(TrainingOptions.model_fields))
        return {name: value for name, value in chosen.items() if value or name not in ("ordered", "threads")}

    def digest(self) -> str:
        """Stored with each job, so fields count only where they differ from what older requests meant."""
        further = [self.document, self.traffic, self.promote]
        fields = [self.problem, self.version, self.alias, self.chosen, self.samples]
        return digest(fields if further == [None, False, True] else fields + further)

    def source_version(self, connection: sa.Connection) -> int:
        if self.document is None:
            return rows.find(connection, self.problem, self.version, self.alias).version
        if self.version is not None or self.alias is not None:
            raise InvalidInputError.at("document", "give a `document`, or a `version` or `alias` that holds one.")
        return rows.default_version(connection, self.problem)

    def prepare(
        self, source: int, cache: SolverCache, store: TrafficStore, settings: Settings
    ) -> tuple[dict[str, bytes], list[str]]:
        """The files that the trainer needs, by kind, and the warnings about ``document``."""
        files, tables, warnings = {}, {}, []
        if self.document is None:
            nlp = cache.load(self.problem, source).nlp
        else:
            document = parse_document(self.document, settings)
            if document.name != self.problem:
                raise InvalidInputError.at("problem", f"must be the document's name, {document.name}.")
            nlp = build_nlp(document, settings)
            files["document"], warnings = canonical_json(dump_document(document)), list(nlp.warnings)
        if self.samples is not None:
            tables["samples"] = flatten_many(nlp.parameters, self.samples, "samples", nlp.parameter_default)
        if self.traffic and self.options.ordered:
            raise InvalidInputError.at("ordered", "cannot go with `traffic`, which is recorded without its order.")
        if self.traffic and nlp.parameters:
            tables["traffic"] = _traffic(nlp, store, settings)
        check_trainable(nlp, np.vstack(list(tables.values())) if tables else None, settings, self.options.ordered)
        if tables:
            files["samples"] = safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in tables.items()})
        return files, warnings


def _traffic(nlp: Nlp, store: TrafficStore, settings: Settings) -> Vector:
    sample = store.sample(nlp)
    if len(sample) < FEWEST_SAMPLES:
        advice = "Send more first." if settings.traffic_samples else "Recording is off (LISCO_TRAFFIC_SAMPLES)."
        found = f"{len(sample)} distinct requests are recorded for {nlp.name}, and training needs {FEWEST_SAMPLES}."
        raise ConflictError.at("traffic", f"{found} {advice}")
    return sample
