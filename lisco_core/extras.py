"""Says how to install an optional part, for whichever of the two packages is installed."""

from importlib import metadata

from lisco_core.errors import LiscoError


def missing_extra(needer: str, extra: str) -> LiscoError:
    """`lisco` and `lisco-core` hold the same files, so naming the other one would break the install."""
    package = "lisco-core" if any(metadata.distributions(name="lisco-core")) else "lisco"
    return LiscoError(f"{needer} needs the extra `{extra}`: pip install '{package}[{extra}]'")
