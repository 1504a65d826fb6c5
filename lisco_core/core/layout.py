"""The numbers by which the core names stages, outcomes and the columns of an answer. lisco.h says what each means."""

from enum import IntEnum, IntFlag, auto


class _FromZero(IntEnum):
    @staticmethod
    def _generate_next_value_(name: str, start: int, count: int, last_values: list[int]) -> int:
        return count


class Kind(_FromZero):
    GIVEN = auto()
    PREDICTOR = auto()
    NEAREST = auto()
    MOVED = auto()
    LEARNED = auto()
    SEMISMOOTH = auto()
    WARM = auto()
    INTERIOR = auto()
    RESTORATION = auto()


class Given(_FromZero):
    START = auto()
    INITIAL = auto()
    UNTOUCHED = auto()


class Move(IntFlag):
    SHIFTED = auto()
    EXTRAPOLATED = auto()
    CORRECTED = auto()
    CAUTIOUS = auto()
    OLD_FACTOR = auto()
    PREDICTED = auto()


class InteriorMode(_FromZero):
    USUAL = auto()
    FEASIBILITY_FIRST = auto()
    PATIENT = auto()
    ELASTIC = auto()


class Column(_FromZero):
    CERTIFIED = auto()
    KKT_ERROR = auto()
    STATIONARITY = auto()
    PRIMAL_FEASIBILITY = auto()
    DUAL_FEASIBILITY = auto()
    COMPLEMENTARITY = auto()
    OBJECTIVE = auto()
    LEARNED = auto()
    NEWTON = auto()
    FOUND_BY = auto()
    SECONDS = auto()
    OUTSIDE = auto()
    ENDING = auto()
    STAGES = auto()


class Ending(_FromZero):
    NEAR = auto()
    STALLED = auto()
    INFEASIBLE = auto()


class Trace(_FromZero):
    KKT_ERROR = auto()
    VIOLATION = auto()
    STATIONARITY = auto()
    OBJECTIVE = auto()
    KIND = auto()
    LENGTH = auto()
    REJECTION = auto()
    STOP = auto()


class Reason(_FromZero):
    NONE = auto()
    NOT_FINITE = auto()
    RESIDUAL_ROSE = auto()
    LIMIT_AHEAD = auto()
    NO_DECREASE = auto()
    FILTER = auto()
    NO_STEP_ACCEPTED = auto()
    NO_PROGRESS = auto()
    SINGULAR = auto()
    DIVERGING = auto()
    WORSE_THAN_START = auto()
    LEAST_VIOLATION = auto()
    STEP_LIMIT = auto()
    TIME_LIMIT = auto()


HEAD = len(Column)
