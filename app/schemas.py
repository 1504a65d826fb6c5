"""The bodies of the routes that solve and verify.

Requests are validated with these models. Answers are written by the solver itself, so their models only
document them, and the tests hold the two together.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema

from lisco_core.options import DEFAULT_TOLERANCE, Method
from lisco_core.results.answer import SecondOrder, SolvedBy, Status


def _array_of(number: dict[str, Any]) -> WithJsonSchema:
    vector = {"type": "array", "items": number}
    return WithJsonSchema({"anyOf": [number, vector, {"type": "array", "items": vector}]})


# Only the problem knows the right shape, so the solver checks these values and pydantic passes them on.
Array = Annotated[Any, _array_of({"type": "number"})]
ArrayWithNulls = Annotated[Any, _array_of({"type": ["number", "null"]})]
Name = Annotated[str, Field(min_length=1, max_length=200)]
VersionNumber = Annotated[int, Field(ge=1, le=2**31 - 1)]
Tolerance = Annotated[float, Field(gt=0, description="The largest KKT error that is certified.")]


class StrictModel(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Target(StrictModel):
    problem: Name = Field(examples=["double_integrator"])
    version: VersionNumber | None = Field(None, description="Pins a version. Give this or `alias`.")
    alias: Name | None = Field(None, description="Default: the alias `default`.")


class Dual(StrictModel):
    """Multipliers: at least 0 against an upper limit, at most 0 against a lower one."""

    constraints: dict[str, Array] = Field(default_factory=dict)
    bounds: dict[str, Array] = Field(default_factory=dict)


class WarmStart(StrictModel):
    """A starting point, in the form of an answer."""

    primal: dict[str, Array]
    dual: Dual | None = None


class SolveOptions(Target):
    method: Method = Field(
        "auto", description="`auto` takes the fastest route to a certificate. `learned` needs training."
    )
    tolerance: Tolerance = DEFAULT_TOLERANCE
    max_iterations: Annotated[int, Field(ge=0, le=2**31 - 1)] | None = None
    time_limit_ms: Annotated[float, Field(gt=0)] | None = Field(
        None, description="At the limit, the best point so far comes back. The server has a default."
    )
    initial: WarmStart | None = None
    outputs: Annotated[list[Name], Field(fail_fast=True)] | None = Field(
        None, description="Only these variables come back, and no `dual`."
    )
    trace: bool = Field(False, description="Adds a log of the start and of each step.")
    second_order: bool = Field(False, description="Adds `certificate.second_order`.")
    sensitivities: bool = Field(False, description="Adds the solution's derivatives by the parameters.")
    sensitivities_of: Annotated[list[Name], Field(min_length=1, fail_fast=True)] | None = Field(
        None, description="The same for these variables or parts alone, such as `u[0]`."
    )
    record: bool = Field(True, description="False keeps a probe or an experiment out of the recorded traffic.")


class SolveRequest(SolveOptions):
    parameters: dict[str, Array] = Field(default_factory=dict, description="Matrices are lists of rows.")


class BatchRequest(SolveOptions):
    parameters: list[dict[str, Array]] = Field(description="One object per instance.", fail_fast=True)


class StreamRequest(SolveOptions):
    """The first frame of a stream."""

    audit: bool = True
    frame_version: Literal[1] = 1


class StreamStep(StrictModel):
    """Each later frame that is text."""

    parameters: dict[str, Array] = Field(default_factory=dict)
    initial: WarmStart | None = None
    time_limit_ms: Annotated[float, Field(gt=0)] | None = None
    reset: bool = False
    binary: bool = False

    @property
    def is_plain(self) -> bool:
        return self.initial is None and self.time_limit_ms is None and not self.reset


class VerifyRequest(Target):
    parameters: dict[str, Array] = Field(default_factory=dict)
    primal: dict[str, Array]
    dual: Dual
    tolerance: Tolerance = DEFAULT_TOLERANCE


class Certificate(BaseModel):
    """The infinity norms of the KKT conditions, in the problem's own units. Null is not finite."""

    certified: bool = Field(description="Every value is finite and `kkt_error` is within `tolerance`.")
    tolerance: float
    kkt_error: float | None = Field(description="The largest of the four norms.")
    stationarity: float | None
    primal_feasibility: float | None
    dual_feasibility: float | None
    complementarity: float | None
    second_order: SecondOrder | None = None


class AnswerDual(BaseModel):
    constraints: dict[str, ArrayWithNulls]
    bounds: dict[str, ArrayWithNulls]


class Iterations(BaseModel):
    learned: int
    newton: int
    ipopt: int


class TraceEntry(BaseModel):
    stage: str
    kkt_error: float | None
    method: str | None = Field(None, description="As in `stages`, or `restoration`. Later releases may add names.")
    violation: float | None = None
    stationarity: float | None = None
    objective: float | None = None
    step_length: float | None = Field(None, description="The share of the full step that was taken.")
    rejection: str | None = Field(None, description="Why a longer step was not taken.")
    stop: str | None = Field(None, description="Why the method took no further step.")


class Answer(BaseModel):
    status: Status = Field(description="`solved` exactly when `certificate.certified` is true.")
    message: str
    problem: str
    version: int
    objective: float | None
    primal: dict[str, ArrayWithNulls]
    dual: AnswerDual | None = Field(None, description="Absent when `outputs` is given.")
    certificate: Certificate
    solved_by: SolvedBy | None
    stages: list[str] | None = Field(
        None, description="The starts and the methods that ran, in order. Later releases may add names."
    )
    learned_step: str | None = Field(
        None, description="If learned steps ran, what they are made of: a network, stored factors, or both."
    )
    iterations: Iterations
    solve_time_ms: float
    warnings: list[str]
    trace: list[TraceEntry] | None = None
    sensitivities: dict[str, dict[str, Any]] | None = Field(
        None, description="By variable, then parameter: an array of both their shapes, one after the other."
    )
    objective_gradient: dict[str, ArrayWithNulls] | None = Field(
        None, description="By parameter. It comes with `sensitivities`."
    )


class BatchAnswer(BaseModel):
    results: list[Answer] = Field(description="In the order of `parameters`.")
