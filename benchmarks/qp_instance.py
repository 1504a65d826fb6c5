"""Instances of the nonconvex QP family that DC3 introduced.

`python benchmarks/qp_instance.py 0` prints the built-in problem `nonconvex_qp`.
"""

import argparse
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

DIGITS = 6


def document_from_arrays(
    Q: ArrayLike, c: ArrayLike, A: ArrayLike, G: ArrayLike, h: ArrayLike, name: str = "nonconvex_qp"
) -> dict[str, Any]:
    """Minimise ½ wᵀQw + cᵀsin(w) subject to Aw = p and Gw ≤ h, for p in [−1, 1]."""
    equalities, variables = np.shape(A)
    arrays = {"Q": Q, "c": np.ravel(c), "A": A, "G": G, "h": np.ravel(h)}
    return {
        "name": name,
        "kind": "nlp",
        "description": f"A quadratic objective with a sine ripple in {variables} variables, under "
        f"{equalities} linear equalities and {np.size(h)} inequalities. The parameter p is the equalities' "
        "right side.",
        "variables": {"w": {"shape": [variables]}},
        "parameters": {"p": {"shape": [equalities], "lower": -1, "upper": 1}},
        "constants": {key: np.asarray(array).tolist() for key, array in arrays.items()},
        "definitions": {"ripple": "c @ sin(w)"},
        "minimize": "0.5 * w @ Q @ w + ripple",
        "constraints": {"balance": "A @ w == p", "limits": "G @ w <= h"},
    }


def qp_document(
    seed: int, variables: int = 100, equalities: int = 50, inequalities: int = 50, name: str = "nonconvex_qp"
) -> dict[str, Any]:
    """A random instance. With h the row sums of |G A⁺|, the point A⁺p is feasible for every p in range."""
    random = np.random.default_rng(seed)
    Q = np.diag(random.uniform(size=variables)).round(DIGITS)
    c = random.uniform(size=variables).round(DIGITS)
    A = random.standard_normal((equalities, variables)).round(DIGITS)
    G = random.standard_normal((inequalities, variables)).round(DIGITS)
    h = np.ceil(np.abs(G @ np.linalg.pinv(A)).sum(axis=1) * 10**DIGITS) / 10**DIGITS
    return document_from_arrays(Q, c, A, G, h, name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Prints the document of one instance.")
    parser.add_argument("seed", type=int)
    print(json.dumps(qp_document(parser.parse_args().seed), separators=(",", ":")))
