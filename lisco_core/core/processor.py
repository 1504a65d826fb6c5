"""What this machine's processor and its operating system can run."""

from functools import cache

import llvmlite.binding as llvm


@cache
def feature_list() -> str:
    """As LLVM spells it: "+avx2,-avx512f"."""
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def features() -> set[str]:
    return {feature[1:] for feature in feature_list().split(",") if feature.startswith("+")}
