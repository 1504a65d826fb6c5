"""Compares two functions of one vector up to their second derivatives."""

import casadi as ca
import numpy as np

from lisco_core.problems.build import build_nlp


def program(document):
    """The rows of a document's constraints."""
    nlp = build_nlp(document)
    return ca.Function("ours", [nlp.w], [nlp.body])


def derivatives(function):
    x = ca.MX.sym("x", function.nnz_in(0))
    rows = function(x)
    hessian, _ = ca.hessian(ca.dot(ca.DM(np.cos(np.arange(rows.numel()))), rows), x)
    return ca.Function("derivatives", [x], [rows, ca.jacobian(rows, x), hessian])


def assert_same_derivatives(ours, theirs, points):
    ours, theirs = derivatives(ours), derivatives(theirs)
    for point in points:
        for mine, expected in zip(ours(point), theirs(point), strict=True):
            np.testing.assert_allclose(mine.full(), expected.full(), rtol=1e-8, atol=1e-9, equal_nan=False)
