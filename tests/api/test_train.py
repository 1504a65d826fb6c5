import pytest

from tests.support.api import projection, refusal
from tests.support.server import wait_for


def test_a_job_is_submitted_once_listed_and_cancelled(http):
    http.post("/problems", json=projection("queued")).raise_for_status()
    body = {"problem": "queued", "time_budget_s": 600, "hyperparameters": {"batch_size": 8}}
    once = {"Idempotency-Key": "only-once"}
    submitted = http.post("/train", json=body, headers=once)
    job = submitted.json()
    assert (submitted.status_code, job["options"]["hyperparameters"]["batch_size"]) == (202, 8)
    assert http.post("/train", json=body, headers=once).json()["id"] == job["id"]
    refusal(http.post("/train", json=body | {"seed": 1}, headers=once), 409, "conflict")

    assert http.post(f"/train/{job['id']}/cancel").json()["state"] == "cancelled"
    assert http.get(f"/train/{job['id']}").json()["version"] is None
    assert [found["id"] for found in http.get("/train?problem=queued").json()["jobs"]] == [job["id"]]
    assert http.get("/train?problem=queued&state=running").json() == {"jobs": []}


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({}, "no training range for target"),
        ({"samples": [{"target": [1, 2]}]}, "at least 10"),
        ({"samples": [{"target": [1, 2]}] * 10 + [{"target": 1}]}, "samples[10].target"),
        ({"ordered": True}, "needs `samples`"),
        ({"budget": 10}, "time_budget_s"),
        ({"hyperparameters": {"rate": 1}}, "learning_rate"),
        ({"recipe": "best"}, "paper"),
    ],
)
def test_a_job_that_cannot_work_is_refused_at_submission(http, fields, words):
    document = projection("rangeless") | {"parameters": {"target": {"shape": [2]}}}
    http.post("/problems", json=document).raise_for_status()
    assert words in refusal(http.post("/train", json={"problem": "rangeless", **fields}), 422)
    assert http.get("/train?problem=rangeless").json() == {"jobs": []}


def test_a_full_queue_says_when_to_try_again(tight):
    http, body = tight.http, {"problem": "crowded", "time_budget_s": 600}
    http.post("/problems", json=projection("crowded")).raise_for_status()
    running = http.post("/train", json=body).json()["id"]
    wait_for(lambda: http.get(f"/train/{running}").json()["state"] == "running")
    assert http.post("/train", json=body).status_code == 202
    refused = http.post("/train", json=body)
    http.delete("/problems/crowded").raise_for_status()
    refusal(refused, 503, "queue_full")
    assert int(refused.headers["retry-after"]) > 0
