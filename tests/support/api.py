"""Problems and requests that the tests of the service share."""

from prometheus_client.parser import text_string_to_metric_families

SOLVE = {"problem": "double_integrator", "parameters": {"x_init": [3, 1]}}
OBJECTIVE = 25.09508


def projection(name, radius=1):
    """The point of a disc nearest to ``target``: ``target`` itself, or ``target`` scaled onto the rim."""
    return {
        "name": name,
        "variables": {"x": {"shape": [2]}},
        "parameters": {"target": {"shape": [2], "lower": -2, "upper": 2}},
        "minimize": "sumsqr(x - target)",
        "constraints": {"disc": f"sumsqr(x) <= {radius**2}"},
    }


# From this start, IPOPT needs more than one iteration for each variable: many seconds in all.
SLOW_PROBLEM = {
    "name": "slow",
    "variables": {"x": {"shape": [2000], "initial": [-1.2, 1] * 1000}},
    "minimize": "100 * sumsqr(x[1:] - x[:-1]**2) + sumsqr(1 - x[:-1])",
}


def refusal(response, status, code=None):
    """Check the status and the one error body, and return the message."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/json"
    body = response.json()
    assert set(body) == {"code", "message", "details"}
    assert all(set(detail) == {"field", "message"} for detail in body["details"])
    assert code in (None, body["code"])
    return body["message"]


def samples(text, name):
    found = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return [sample for sample in found if sample.name == name]


def total(text, name, **labels):
    """The sum of a metric over the series that have these labels."""
    return sum(sample.value for sample in samples(text, name) if labels.items() <= sample.labels.items())
