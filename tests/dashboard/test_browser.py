"""The dashboard in headless Chromium, against a real server."""

import json
import re
import zipfile
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.dashboard.browser import follow, heading, plot, press
from tests.support.api import OBJECTIVE, projection
from tests.support.server import Server, wait_for
from tests.support.stores import clip, trained_bundle

MARKUP = '<img src="x" onerror="document.title = 1"><b>bold</b> &amp; <script>alert(1)</script>'
YAML = """\
name: uploaded
variables:
  x: {shape: [2], lower: 0}
parameters:
  x0:
    shape: [2]
    lower: 0
constraints:
  total: sum(x) == 1
minimize: sumsqr(x - x0)
"""


def register(server, document):
    assert server.http.post("/problems", json=document).status_code == 201


def solve(page):
    with page.expect_response("**/solve") as response:
        press(page, "Solve")
    expect(page.locator(".stale")).to_have_count(0)
    return response.value.json()


def named(traces, name):
    return [trace for trace in traces if trace["name"] == name]


def is_within_the_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_register_train_watch_solve_and_roll_back(server, page):
    page.goto(f"{server.url}/#/register")
    page.get_by_label("Document").fill(json.dumps(projection("disc") | {"description": MARKUP}))
    press(page, "Register")
    expect(heading(page, "Registered disc as version 1")).to_be_visible()

    follow(page, "Train it")
    page.get_by_label("Time budget").fill("")
    page.get_by_label("Steps", exact=True).fill("60")
    press(page, "Start training")
    expect(page.get_by_role("button", name="Cancel job")).to_be_visible()
    expect(heading(page, re.compile("Version 2 was|Failed"))).to_be_visible()
    [job] = server.http.get("/train", params={"problem": "disc"}).json()["jobs"]
    assert job["promoted"], job
    expect(heading(page, "Version 2 was promoted to default")).to_be_visible()
    history = server.http.get(f"/train/{job['id']}").json()["history"]
    losses = [p["loss"] for p in history if p["phase"] in ("predictor", "solver") and p["loss"] is not None]
    assert losses
    assert [loss for trace in plot(page, "Loss") for loss in trace["y"]] == losses

    follow(page, "Solve with it")
    expect(heading(page, "Solved")).to_be_visible()
    expect(page.get_by_text(MARKUP)).to_be_visible()
    page.get_by_label("target[0]", exact=True).fill("1.2")
    page.get_by_label("target[1]", exact=True).fill("1.6")
    assert solve(page)["version"] == 2
    assert named(plot(page, "x"), "x")[0]["y"] == pytest.approx([0.6, 0.8], abs=1e-5)
    page.get_by_label("Method").select_option("learned")
    expect(page.locator(".stale")).to_have_count(0)
    verdicts = {"learned": "by the learned solver", "predictor": "by the predictor", None: "Not solved"}
    expect(heading(page, verdicts[solve(page)["solved_by"]])).to_be_visible()
    page.get_by_label("Method").select_option("ipopt")
    expect(heading(page, "Solved by IPOPT")).to_be_visible()
    expect(page.get_by_text("The learned solver did not produce this answer.")).to_be_visible()

    follow(page, "Versions")
    routes = server.http.get("/problems/disc/versions/2").json()["report"]["routes"]
    for name, route in routes.items():
        share = page.get_by_role("row", name=re.compile(f"^{name} ")).get_by_role("cell").nth(1).inner_text()
        assert float(share.removesuffix("%")) == pytest.approx(100 * route["certified"], abs=0.1)
    expect(page.get_by_role("table", name="Routes").get_by_role("rowheader")).to_have_count(len(routes) + 1)
    assert "`" not in page.locator("main").inner_text()
    expect(page.get_by_text(MARKUP)).to_be_visible()
    page.once("dialog", lambda dialog: dialog.dismiss())
    press(page, "Roll back to version 1")
    assert server.http.get("/problems/disc").json()["version"] == 2
    page.once("dialog", lambda dialog: dialog.accept())
    for action, version in (("Roll back to version 1", 1), ("Promote version 2", 2)):
        press(page, action)
        expect(page.get_by_text(f"default now points at version {version}")).to_be_visible()
        assert server.http.get("/problems/disc").json()["version"] == version
    page.get_by_label("Alias", exact=True).fill("stable")
    press(page, "Set alias")
    expect(page.get_by_text("stable now points at version 2")).to_be_visible()
    causes = page.get_by_role("table", name="Moves").locator("td:nth-child(4)")
    expect(causes).to_have_text(["By request"] * 3 + ["Trained", "Registered"])
    with page.expect_download() as download:
        page.get_by_role("article", name="Version 2").get_by_role("button", name="Download").click()
    assert download.value.path().read_bytes() == server.http.get("/problems/disc/versions/2/bundle").content
    with page.expect_download() as download:
        page.get_by_role("article", name="Version 2").get_by_role("button", name="Export C").click()
    assert "disc/include/disc.h" in zipfile.ZipFile(download.value.path()).namelist()
    page.set_viewport_size({"width": 360, "height": 740})
    assert is_within_the_window(page)

    follow(page, "Problems")
    expect(page.get_by_role("article", name="disc").get_by_text(MARKUP)).to_be_visible()
    expect(page.locator("main img, main b, main script")).to_have_count(0)


def test_it_opens_on_a_solved_trajectory_and_an_unsolved_one_looks_unsolved(server, page):
    page.set_viewport_size({"width": 360, "height": 740})
    with page.expect_response("**/solve") as response:
        page.goto(server.url)
    answer = response.value.json()
    assert answer["objective"] == pytest.approx(OBJECTIVE, abs=1e-4)
    expect(heading(page, "Solved")).to_be_visible()
    control = plot(page, "u")
    [steps], values = named(control, "u"), [u for [u] in answer["primal"]["u"]]
    assert (steps["y"], steps["line"]["shape"]) == ([*values, values[-1]], "hv")
    assert [set(bound["y"]) for bound in named(control, "bound")] == [{-2}, {2}]
    assert named(plot(page, "x[1]"), "x[1]")[0]["y"] == [row[1] for row in answer["primal"]["x"]]
    errors = plot(page, "KKT error")
    assert named(errors, "tolerance")[0]["y"] == [1e-6, 1e-6]
    colours = {trace["marker"]["color"] for trace in errors if trace["mode"] == "markers"}
    assert len(colours) == len({entry["stage"] for entry in answer["trace"]}) > 1
    assert is_within_the_window(page)

    with page.expect_request("**/solve") as request:
        page.get_by_label("Slider for x_init[0]").press("ArrowRight")
    assert request.value.post_data_json["parameters"] == {"x_init": [3.1, 1]}

    page.get_by_label("x_init[1]", exact=True).fill("10")
    page.keyboard.press("Enter")
    expect(heading(page, "Not solved")).to_be_visible()
    expect(page.get_by_text("not certified")).to_be_visible()
    assert plot(page, "u (not solved)")

    page.get_by_label("x_init[1]", exact=True).fill("1,5")
    page.keyboard.press("Enter")
    expect(page.get_by_label("x_init[1]", exact=True)).to_have_accessible_description(re.compile("“1,5” is not"))
    expect(page.get_by_role("img", name="Plot of")).to_have_count(0)


def test_matrices_are_read_as_other_tools_write_them_and_soft_bounds_are_drawn(server, page):
    register(
        server,
        {
            "name": "tracking",
            "kind": "mpc",
            "horizon": 2,
            "time_step": 0.5,
            "states": {"x": {"shape": [2], "lower": [-4, -5], "upper": [6, None]}},
            "controls": {"u": {"shape": [2]}},
            "parameters": {"goal": {"shape": [2], "per_stage": True, "lower": 0, "upper": 9}},
            "dynamics": {"x": "u"},
            "stage_cost": "sumsqr(x - goal) + sumsqr(u)",
            "soft": {"x": 100},
        },
    )
    page.goto(f"{server.url}/#/solve/tracking")
    expect(page.get_by_text("This version is untrained")).to_be_visible()
    first, second = (named(plot(page, title), "bound") for title in ("x[0]", "x[1]"))
    assert [(bound["x"], bound["y"]) for bound in first] == [([0, 0.5, 1], [-4] * 3), ([0, 0.5, 1], [6] * 3)]
    assert [bound["y"] for bound in second] == [[-5] * 3]

    goal, counted = page.get_by_label("goal"), [[1, 2], [3, 4], [5, 6]]
    for text, expected in [
        ("[1 2; 3 4; 5 6]", counted),
        ("1\t2\n3\t4\n5\t6\n", counted),
        (json.dumps(counted, indent=2), counted),
        ("1, 2e0", [[1, 2]] * 3),
        (".5", [[0.5, 0.5]] * 3),
    ]:
        goal.fill(text)
        with page.expect_request("**/solve") as request:
            press(page, "Solve")
        assert request.value.post_data_json["parameters"]["goal"] == expected
    goal.fill("1 3 5\n2 4 6")
    press(page, "Solve")
    expect(goal).to_have_accessible_description(re.compile("needs 3 rows of 2 numbers, but has 2 rows"))


def test_a_general_problem_is_plotted_by_the_shapes_of_its_variables(server, page):
    variables = {"square": {"shape": [2, 2]}, "wide": {"shape": [2, 4], "upper": 3}, "alone": {}}
    objective = "sumsqr(square - [[1, 2], [3, 4]]) + sumsqr(wide - [1, 2, 4, 5]) + (alone - 7)**2"
    register(server, {"name": "shapes", "variables": variables, "minimize": objective})
    page.goto(f"{server.url}/#/solve/shapes")
    assert plot(page, "square")[0]["z"][1] == pytest.approx([3, 4], abs=1e-5)
    bound, row = plot(page, "wide[1, :]")
    assert (bound["y"], row["y"]) == ([3] * 4, pytest.approx([1, 2, 3, 3], abs=1e-5))
    expect(page.get_by_role("row", name="alone").get_by_role("cell").first).to_have_text("7")


def test_markup_in_a_plots_labels_stays_text(server, page):
    """No document can name a variable like this, so the chart is called directly."""
    page.goto(f"{server.url}/#/register")
    expect(heading(page, "Register a problem")).to_be_visible()
    draw = """async (name) => {
        const chart = new (await import("/static/plot.js")).Chart();
        document.querySelector("main").append(chart.element);
        await chart.draw(name, () => ({traces: [{name, y: [1, 2]}], x: {title: name}, legend: true}));
    }"""
    page.evaluate(draw, MARKUP)
    expect(page.locator("figcaption, .legendtext, .xtitle")).to_have_text([MARKUP] * 3)


def test_a_grids_case_file_is_registered_under_its_name(server, page):
    page.goto(f"{server.url}/#/register")
    page.get_by_label("Upload a file").set_input_files(Path(__file__).parents[2] / "examples/four_buses.m")
    expect(page.get_by_label("Document")).to_have_attribute("placeholder", re.compile("case file"))
    press(page, "Register")
    expect(heading(page, "Registered four_buses as version 1")).to_be_visible()
    assert server.http.post("/solve", json={"problem": "four_buses", "parameters": {}}).json()["status"] == "solved"
    server.http.delete("/problems/four_buses").raise_for_status()


def test_a_documents_errors_are_shown_at_their_line(server, page, tmp_path):
    page.refusals = [422]
    page.goto(f"{server.url}/#/register")
    box, outcome = page.get_by_label("Document"), page.locator("#outcome")
    wrong_json = json.dumps(projection("wrong") | {"constraints": {"disc": MARKUP}}, indent=1)
    for text, field, line in [
        (wrong_json, "constraints.disc", '"disc"'),
        (YAML.replace("    lower: 0", "    lower: low"), "parameters.x0.lower", "lower: low"),
        ('{\n"name": "a"\n"kind": "nlp"}', "is not JSON", '"kind"'),
    ]:
        box.fill(text)
        press(page, "Register")
        expect(outcome).to_contain_text(field)
        expect(page.locator(".gutter mark")).to_have_text(str(text[: text.index(line)].count("\n") + 1))
        assert box.evaluate("box => box.value.slice(box.selectionStart)").startswith(line)
        expect(page.locator("main img")).to_have_count(0)

    (tmp_path / "uploaded.yaml").write_text(YAML, encoding="utf-16", newline="\r\n")
    page.get_by_label("Upload a file").set_input_files(tmp_path / "uploaded.yaml")
    expect(box).to_have_value(YAML)
    press(page, "Register")
    expect(heading(page, "Registered uploaded as version 1")).to_be_visible()
    for example, name in (("MPC example", "heater"), ("NLP example", "allocation")):
        press(page, example)
        press(page, "Register")
        expect(heading(page, f"Registered {name}")).to_be_visible()
    box.fill("half written")
    press(page, "MPC example")
    press(page, "Restore the previous text")
    expect(box).to_have_value("half written")

    page.goto(f"{server.url}/#/problems/heater")
    follow(page, "Document")
    press(page, "Register")
    expect(heading(page, "This is already version 1 of heater")).to_be_visible()


def test_a_job_is_refused_at_its_field_then_watched_and_cancelled(server, page):
    page.refusals = [422]
    register(server, projection("endless"))
    page.goto(f"{server.url}/#/jobs?problem=endless")
    budget = page.get_by_label("Time budget")
    budget.fill("-1")
    budget.press("Enter")
    expect(budget).to_have_accessible_description(re.compile("greater than 0"))
    budget.fill("600")
    budget.press("Enter")
    first = plot(page, "Loss")
    wait_for(lambda: plot(page, "Loss") != first, what="the loss curve to grow")
    press(page, "Cancel job")
    expect(heading(page, "Cancelled")).to_be_visible()
    follow(page, "Training")
    expect(page.get_by_role("row", name="endless")).to_contain_text("cancelled")
    assert server.http.get("/problems/endless").json()["versions"] == [1]


def test_it_asks_for_the_key_and_says_when_there_is_nothing_to_show(page, tmp_path):
    page.refusals = [401, 403, 404, "ERR_CONNECTION_REFUSED"]
    with Server(tmp_path, api_key="right", solve_key="solve") as server:
        for problem in server.http.get("/problems").json()["problems"]:
            server.http.delete(f"/problems/{problem['name']}")
        page.goto(f"{server.url}/#/problems")
        key = page.get_by_label("API key")
        for given, complaint in (("wröng€", "The key is neither"), ("solve", "may only solve")):
            expect(key).to_be_focused()
            key.fill(given)
            key.press("Enter")
            expect(page.get_by_role("dialog")).to_contain_text(complaint)
        key.press("Escape")
        press(page, "Try again")
        key.fill("right")
        key.press("Enter")
        expect(page.get_by_text("There are no problems yet.")).to_be_visible()
        page.reload()
        follow(page, "Training")
        expect(page.get_by_text("No training jobs yet.")).to_be_visible()
        page.goto(f"{server.url}/#/solve/<b>gone")
        expect(page.get_by_role("alert")).to_contain_text("<b>gone")
        press(page, "Forget key")
        expect(key).to_be_focused()
        key.press("Escape")
    follow(page, "Problems")
    expect(page.get_by_text("The server does not answer.")).to_be_visible()


def test_drift_is_shown_and_retrained_on_and_versions_are_compared_and_deleted(server, page):
    http, wider = server.http, clip(name="drifter") | {"parameters": {"p": {"lower": -9, "upper": 9}}}
    http.post("/problems/drifter/versions", content=trained_bundle()).raise_for_status()
    register(server, wider)
    page.goto(f"{server.url}/#/traffic/drifter")
    expect(heading(page, "No recent requests")).to_be_visible()
    http.post("/solve/batch", json={"problem": "drifter", "parameters": [{"p": n / 10} for n in range(1, 81)]})
    expect(heading(page, "Requests have drifted")).to_be_visible()
    assert named(plot(page, "Outside the training range"), "outside")[0]["y"] == [75]
    assert sum(sum(trace["y"]) for trace in plot(page, "Requests by stage")) == 80
    assert named(plot(page, "Time in the solver"), "median")[0]["y"][0] > 0
    latency = page.get_by_role("img", name="Plot of Time in the solver")
    ticks = latency.locator(".ytick").all_text_contents()
    assert len(ticks) > 1 and all(re.fullmatch(r"[\d.]+ [µm]s", tick) for tick in ticks)
    expect(latency.get_by_text("v2")).to_be_visible()
    expect(page.get_by_text("p is 0.1 to 8 in the kept requests, and its training range is -2 to 2.")).to_be_visible()
    press(page, "Retrain on traffic")
    expect(page.get_by_text("recorded traffic")).to_be_visible()
    press(page, "Cancel job")
    expect(heading(page, "Cancelled")).to_be_visible()

    page.goto(f"{server.url}/#/solve/drifter")
    expect(page.get_by_text("-2 to 2")).to_be_visible()  # what it was trained on, and not the document's range
    page.get_by_label("Method").select_option("newton")
    page.get_by_label("p", exact=True).fill("7")
    solve(page)
    expect(page.locator(".notice.good").get_by_role("heading")).to_have_text(re.compile("Solved by Newton"))

    register(server, wider | {"minimize": "(x - p)**2 + x**4"})
    follow(page, "Versions")
    page.get_by_role("article", name="Version 1").get_by_role("link", name="Compare").click()
    expect(page.get_by_role("table", name="Training range").get_by_role("cell")).to_have_text(["-9 to 9", "-2 to 2"])
    press(page, "Solve 100 instances with both")
    expect(page.get_by_role("row", name=re.compile("^Solved")).get_by_role("cell")).to_have_text(["100%", "100%"])
    page.set_viewport_size({"width": 360, "height": 740})
    assert is_within_the_window(page)

    follow(page, "Versions")
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("article", name="Version 1").get_by_role("button", name="Delete").click()
    expect(page.get_by_text("Version 1 was deleted.")).to_be_visible()
    assert http.get("/problems/drifter").json()["versions"] == [2, 3]


def test_a_finished_job_shows_no_empty_chart_and_no_backticks(server, page):
    job = server.http.post("/train", json={"problem": "double_integrator"}).json()
    job = server.http.post(f"/train/{job['id']}/cancel").json()
    point = {"phase": "predictor", "step": 1, "fraction": 1, "elapsed_s": 1, "loss": -2, "certified": None}
    ended = {"state": "succeeded", "version": 1, "promotion": "`default` stays.", "history": [point]}
    page.route(f"**/train/{job['id']}", lambda route: route.fulfill(json=job | ended))
    page.goto(f"{server.url}/#/jobs/{job['id']}")
    assert plot(page, "Loss")[0]["y"] == [-2]
    expect(page.get_by_role("figure")).to_have_count(1)
    expect(page.get_by_text("default stays.", exact=True)).to_be_visible()


def test_a_sweep_over_a_range_or_a_file_is_plotted_with_its_unsolved_rows(server, page, tmp_path):
    """The largest x with x² ≤ room is the root, and there is none below 0."""
    limits = {"parameters": {"room": {"lower": -3.5, "upper": 6.5}}, "constraints": {"inside": "x**2 <= room"}}
    register(server, {"name": "root", "variables": {"x": {}}, "minimize": "-x"} | limits)
    page.goto(f"{server.url}/#/sweeps?problem=root")
    page.get_by_label("Points").fill("11")
    press(page, "Start sweep")
    expect(heading(page, "4 of 11 rows not solved")).to_be_visible()
    page.get_by_label("Plot", exact=True).select_option("x")
    solved, *others = plot(page, "x against room")
    assert solved["y"] == pytest.approx([(n + 0.5) ** 0.5 for n in range(7)], abs=1e-5)
    assert [(trace["name"], trace["x"]) for trace in others] == [("infeasible", [-3.5, -2.5, -1.5, -0.5])]
    page.set_viewport_size({"width": 360, "height": 740})
    wait_for(lambda: is_within_the_window(page), 20, "the plot to shrink")

    follow(page, "Sweeps")
    page.get_by_label("Problem").select_option("root")
    expect(page.get_by_label("Vary")).to_have_value("room")
    page.get_by_label("Rows").select_option("file")
    page.refusals.append(422)
    for cell in ("four", "4"):
        (tmp_path / "rows.csv").write_text(f"room,{MARKUP}\n{cell},a\n")
        page.get_by_label("Table").set_input_files(tmp_path / "rows.csv")
        press(page, "Start sweep")
        expect(page.get_by_text("line 2, column room" if cell == "four" else "Every row is solved")).to_be_visible()
    expect(page.locator("main img, main b, main script")).to_have_count(0)
    with page.expect_download() as download:
        press(page, "Download CSV")
    assert download.value.path().read_text().splitlines()[1].startswith("solved,")
