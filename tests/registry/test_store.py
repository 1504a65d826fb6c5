from concurrent.futures import ThreadPoolExecutor

import pytest

from lisco_core.errors import InvalidInputError, NotFoundError
from lisco_core.limits import Limits
from lisco_core.registry.bundle import write_bundle
from lisco_core.registry.loading import builtin_names
from lisco_core.registry.store import Registry
from tests.support.stores import clip, limit_of, only_sqlite, trained_bundle, trained_clip


def registered(registry, document):
    registration, created = registry.register(document)
    return registration.version, created


def is_trained_after(registry, document):
    return registry.version(registry.register(document)[0].name).trained


def test_only_a_changed_document_makes_a_version(registry):
    assert registered(registry, clip(1)) == (1, True)
    assert registered(registry, dict(reversed(clip(1.0).items()))) == (1, False)
    assert registered(registry, clip(2)) == (2, True)
    assert registered(registry, clip(1)) == (3, True)
    assert [limit_of(registry.solver("clip", n)) for n in (1, 2, 3)] == [1, 2, 1]
    assert registry.problem("clip").aliases == {"default": 3}


def test_registering_again_keeps_a_trained_default(registry):
    registry.register(clip())
    registry.upload("clip", trained_bundle())
    assert registered(registry, clip()) == (2, False)
    assert registry.problem("clip").trained


def test_concurrent_registrations_make_each_version_once(registry):
    with ThreadPoolExecutor(6) as pool:
        same = list(pool.map(lambda _: registered(registry, clip()), range(6)))
        different = list(pool.map(lambda limit: registered(registry, clip(limit)), range(2, 8)))
    assert sorted(same) == [(1, False)] * 5 + [(1, True)]
    assert sorted(different) == [(n, True) for n in range(2, 8)]


def test_a_bad_document_changes_nothing(registry):
    with pytest.raises(InvalidInputError, match="minimize"):
        registry.register({**clip(), "minimize": "y"})
    assert registry.problems() == []


def test_aliases_move_and_are_listed(registry):
    registry.register(clip(1))
    registry.register({**clip(2), "description": "<b>ü</b>"})
    assert registry.set_alias("clip", "stable", 2).description == "<b>ü</b>"
    info = registry.set_alias("clip", "default", 1)
    assert (info.version, info.versions, info.aliases) == (1, [1, 2], {"default": 1, "stable": 2})
    assert [v.aliases for v in registry.versions("clip")] == [["default"], ["stable"]]
    with pytest.raises(NotFoundError, match=r"no version 3\. It has: 1, 2"):
        registry.set_alias("clip", "default", 3)
    for alias in ("", "7", "a b", "a\n", "a" * 65):
        with pytest.raises(InvalidInputError, match="alias"):
            registry.set_alias("clip", alias, 1)
    assert registry.problems() == [info]


def test_any_unknown_selector_is_not_found(registry):
    registry.register(clip())
    for text in ("clipp", "", "\0", "\ud800", "%", "' OR 1=1 --"):
        with pytest.raises(NotFoundError, match="Registered: clip"):
            registry.version(text)
        with pytest.raises(NotFoundError, match="It has: default"):
            registry.version("clip", alias=text)
    for number in (0, -1, 2**31, 10**30):
        with pytest.raises(NotFoundError, match="It has: 1"):
            registry.download("clip", number)


def test_a_version_number_is_not_reused_after_a_deletion(registry):
    registry.register(clip(1))
    registry.set_alias("clip", "stable", 1)
    registry.delete("clip")
    assert registry.problems() == []
    assert registered(registry, clip(2)) == (2, True)
    assert registry.problem("clip").aliases == {"default": 2}
    with pytest.raises(NotFoundError):
        registry.version("clip", 1)


def test_built_ins_are_seeded_once_and_stay_deleted(registry):
    registry.seed_builtins()
    assert [(p.name, p.versions) for p in registry.problems()] == [(n, [1]) for n in builtin_names()]
    assert registered(registry, registry.document("double_integrator", 1)) == (1, False)
    registry.delete("double_integrator")
    registry.seed_builtins()
    assert [(p.name, p.versions) for p in registry.problems()] == [("nonconvex_qp", [1])]


def test_a_download_uploads_as_the_same_bytes(registry):
    first = registry.upload("clip", trained_bundle())
    assert first.report == trained_clip().model.report
    second = registry.upload("clip", registry.download("clip", 1))
    assert registry.download("clip", 2) == registry.download("clip", 1)
    assert (first.aliases, second.aliases, second.checksum) == (["default"], [], first.checksum)


def test_an_upload_displaces_no_other_document(registry):
    registry.register(clip(2, "copy"))
    assert registry.upload("copy", trained_bundle()).aliases == []
    assert registry.document("copy", 2)["name"] == "copy"


def test_a_bundle_that_builds_no_solver_changes_nothing(registry):
    registry.register(clip())
    before = registry.versions("clip")
    larger = {**clip(), "variables": {"x": {"shape": [3]}}, "minimize": "sumsqr(x - p)"}
    for name, data in [
        ("clip", trained_bundle()[:-1]),
        ("clip", write_bundle(larger, trained_clip().model)),
        ("clip", write_bundle({**clip(), "minimize": "open('x')"}, None)),
        ("not a name", trained_bundle()),
    ]:
        with pytest.raises(InvalidInputError):
            registry.upload(name, data)
    assert registry.versions("clip") == before
    assert registered(registry, clip(2)) == (2, True)


@only_sqlite
def test_a_low_body_limit_bounds_uploads_and_not_what_is_shipped_or_stored(database, monkeypatch):
    monkeypatch.setenv("LISCO_MAX_BODY_BYTES", "1000")
    registry = Registry(database, Limits())
    registry.seed_builtins()
    assert registry.document("nonconvex_qp", 1)["name"] == "nonconvex_qp"
    with pytest.raises(InvalidInputError, match="LISCO_MAX_BODY_BYTES"):
        registry.upload("copy", registry.download("nonconvex_qp", 1))


@only_sqlite
def test_a_new_description_default_or_range_keeps_the_model(registry):
    registry.upload("clip", trained_bundle())
    narrower = clip() | {"description": "new", "parameters": {"p": {"lower": -1, "upper": 1, "default": 0.5}}}
    registration, created = registry.register(narrower)
    assert (registration.version, created, registration.warnings) == (2, True, [])
    assert registry.version("clip").report == trained_clip().model.report
    assert registry.solver("clip", 2).solve().primal["x"] == pytest.approx(0.5, abs=1e-5)

    [warning] = registry.register(clip() | {"parameters": {"p": {"lower": -2, "upper": 9}}})[0].warnings
    assert "not trained on the whole range of p" in warning
    assert registry.solver("clip", 3).solve({"p": 8}).warnings
    assert not is_trained_after(registry, clip(2))


@only_sqlite
def test_an_mpc_problem_keeps_its_model_for_a_range_and_not_for_a_bound(registry):
    registry.seed_builtins()
    document = registry.document("double_integrator", 1)
    ranged = document.get("parameters", {}) | {"x_init": {"shape": [2], "lower": -1, "upper": 1}}
    assert is_trained_after(registry, document | {"parameters": ranged})
    assert not is_trained_after(registry, document | {"controls": {"u": document["controls"]["u"] | {"upper": 1.5}}})
