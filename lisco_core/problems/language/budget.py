"""Counts the size of a problem against the limits, before anything of that size is made."""

from lisco_core.errors import LimitError
from lisco_core.limits import Limits

_DERIVATIVE_OPERATIONS = 4


class SizeBudget:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.operations = 0
        self.folded = 0  # the part of the operations that is done once
        self.nonlinear = 0
        self.unknowns = 0
        self.repeats = 1  # how often the expression at hand will appear in the problem

    def spend(self, operations: int, *, once: bool = False) -> None:
        """Arithmetic on constants is done ``once``, however many stages use the result."""
        if once:
            self.folded += operations
        self.operations += operations if once else operations * self.repeats
        if self.operations > self.limits.max_operations:
            raise LimitError(
                f"the problem needs at least {self.operations:,} scalar operations, and the limit is "
                f"{self.limits.max_operations:,} (LISCO_MAX_OPERATIONS)"
            )

    def spend_on_derivatives(self, nonlinear: int) -> None:
        """A floor that shapes alone give: the derivatives of a nonlinear operation take several more.

        A stage or a function is differentiated once, however often it repeats.
        """
        self.nonlinear += nonlinear
        self.check_derivatives(_DERIVATIVE_OPERATIONS * self.nonlinear)

    def check_derivatives(self, operations: int) -> None:
        if operations > self.limits.max_operations:
            raise LimitError(
                f"the problem's derivatives need about {operations:,} scalar operations, and the limit is "
                f"{self.limits.max_operations:,} (LISCO_MAX_OPERATIONS). If a term couples many variables, "
                "as sum(x)**2 does, give its inner part a variable and an equality of its own."
            )

    def spend_at(self, field: str, operations: int) -> None:
        try:
            self.spend(operations, once=True)
        except LimitError as error:
            raise LimitError.at(field, error.message) from None

    def add_unknowns(self, field: str, count: int) -> None:
        self.unknowns += count
        if self.unknowns > self.limits.max_unknowns:
            raise LimitError.at(
                field,
                f"the problem has at least {self.unknowns:,} unknowns (variables, and a multiplier for each "
                f"equality and each side of a limit), and the limit is {self.limits.max_unknowns:,} "
                "(LISCO_MAX_UNKNOWNS)",
            )
