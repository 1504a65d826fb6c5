"""C identifiers for users' names. No other text of theirs reaches a source file or a file's name."""

import re

from lisco_core.errors import InvalidInputError

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
# NAME.h would hide a header of the system or of the export, NAME_init is the core's, or a build tool has the name.
_TAKEN = re.compile(
    r"lisco|self_test|generated|attempts|fmu|test|all|clean|help|install|package|m|c|"
    r"assert|complex|ctype|errno|fenv|float|inttypes|limits|locale|math|setjmp|signal|std(arg|bool|def|int|io|lib)|"
    r"strings?|time|wchar|features|alloca|endian|unistd|sched|pthread|malloc|memory|newlib|immintrin|arm_neon",
    re.IGNORECASE,
)


def c_name(problem: str, chosen: str | None) -> str:
    """The prefix of an export's functions, and the name of its files."""
    if chosen is None:
        name = problem.replace("-", "_")
        return name if _IDENTIFIER.fullmatch(name) and not _TAKEN.fullmatch(name) else f"solver_{name}"
    if not _IDENTIFIER.fullmatch(chosen):
        raise InvalidInputError.at(
            "name", "must begin with a letter, and have up to 64 letters, digits or underscores."
        )
    if _TAKEN.fullmatch(chosen):
        raise InvalidInputError.at("name", f"{chosen} would clash with a header or a target. Choose another.")
    return chosen


class Distinct:
    """Hands out identifiers, with a number after any that would repeat an earlier one."""

    def __init__(self, *taken: str) -> None:
        self._taken = set(taken)

    def __call__(self, wanted: str) -> str:
        name = stem = re.sub(r"\W", "_", wanted, flags=re.ASCII)
        count = 1
        while name in self._taken:
            name = f"{stem}_{(count := count + 1)}"
        self._taken.add(name)
        return name
