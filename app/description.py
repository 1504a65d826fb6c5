"""What a client needs to know of a problem to fill in its parameters and read its answers."""

from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from app.schemas import ArrayWithNulls, StreamRequest
from lisco_core.problems.blocks import Block
from lisco_core.problems.nlp import Vector
from lisco_core.registry.records import ProblemInfo
from lisco_core.solving import Solver


class BlockInfo(BaseModel):
    name: str
    shape: list[int]


class VariableInfo(BlockInfo):
    lower: ArrayWithNulls = Field(description="In the full shape. Null is no bound.")
    upper: ArrayWithNulls


class ParameterInfo(BlockInfo):
    lower: ArrayWithNulls = Field(description="The document's range, in the full shape. Null is not given.")
    upper: ArrayWithNulls
    default: ArrayWithNulls
    trained_lower: ArrayWithNulls | None = Field(None, description="The range that the model was really trained on.")
    trained_upper: ArrayWithNulls | None = Field(None, description="Both are absent for an untrained version.")
    per_stage: bool = Field(False, description="It has a row for each step. Absent when false.")


class Sizes(BaseModel):
    """Counts of scalars. Bounds count among the equalities and inequalities, once for each finite side."""

    variables: int
    parameters: int
    equalities: int
    inequalities: int
    unknowns: int = Field(description="Primal and dual together, which is what the limits count.")


class MpcInfo(BaseModel):
    horizon: int
    time_step: float | None = Field(description="Null in discrete time, and when it is a list or an expression.")
    states: list[str]
    controls: list[str]


class ProblemDescription(ProblemInfo):
    """One version of a problem, with the aliases and the version numbers of the whole problem."""

    sizes: Sizes
    variables: list[VariableInfo]
    parameters: list[ParameterInfo] = Field(description="In the order of a flat parameter vector.")
    constraints: list[BlockInfo]
    mpc: MpcInfo | None
    warnings: list[str]


def describe(problem: ProblemInfo, solver: Solver, document: dict[str, Any]) -> ProblemDescription:
    nlp = solver.nlp
    mpc = None
    if document["kind"] == "mpc":
        mpc = MpcInfo(
            horizon=document["horizon"],
            time_step=step if isinstance(step := document.get("time_step"), float | int) else None,
            states=sorted(document["states"]),
            controls=sorted(document.get("controls", ())),
        )
    ranges = {"lower": nlp.parameter_lower, "upper": nlp.parameter_upper, "default": nlp.parameter_default}
    if solver.model is not None:
        ranges |= {f"trained_{side}": solver.model.arrays[f"p_{side}"] for side in ("lower", "upper")}
    return ProblemDescription(
        name=problem.name,
        aliases=problem.aliases,
        versions=problem.versions,
        kind=document["kind"],
        description=document.get("description"),
        version=solver.version,
        trained=solver.model is not None,
        sizes=Sizes(
            variables=len(nlp.lower),
            parameters=len(nlp.parameter_lower),
            equalities=nlp.rows.h.numel(),
            inequalities=nlp.rows.g.numel(),
            unknowns=nlp.unknowns,
        ),
        variables=[VariableInfo(**_fields(b, lower=nlp.lower, upper=nlp.upper)) for b in nlp.variables],
        parameters=[
            ParameterInfo(**_fields(b, **ranges), **({"per_stage": True} if b.per_stage else {}))
            for b in nlp.parameters
        ],
        constraints=[BlockInfo(**_fields(b)) for b in nlp.constraints],
        mpc=mpc,
        warnings=list(nlp.warnings),
    )


def describe_stream(solver: Solver, request: StreamRequest) -> dict[str, Any]:
    """The answer to a stream's first frame: all that it takes to write and read its binary frames."""
    nlp = solver.nlp
    return {
        "problem": solver.name,
        "version": solver.version,
        "parameters": [_fields(b, default=nlp.parameter_default) | {"per_stage": b.per_stage} for b in nlp.parameters],
        "variables": [_fields(b) for b in nlp.variables],
        "constraints": [_fields(b) for b in nlp.constraints],
    } | request.model_dump(include={"frame_version", "outputs", "tolerance"})


def _fields(block: Block, **vectors: Vector) -> dict[str, Any]:
    fields: dict[str, Any] = {"name": block.name, "shape": list(block.shape)}
    for name, vector in vectors.items():
        entries = vector[block.span].astype(object)
        entries[~np.isfinite(vector[block.span])] = None
        fields[name] = entries.reshape(block.shape).tolist()
    return fields
