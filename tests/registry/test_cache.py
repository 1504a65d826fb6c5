import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from lisco_core.errors import InvalidInputError, NotFoundError
from lisco_core.registry import tables
from lisco_core.registry.cache import SolverCache
from lisco_core.registry.faults import DamagedError
from lisco_core.registry.footprint import footprint
from lisco_core.registry.loading import load
from tests.support.server import wait_for
from tests.support.stores import clip, limit_of, only_sqlite

pytestmark = only_sqlite


@pytest.fixture
def cache(registry):
    """A cache that hears of changes only by polling, as in another process. Version 2 is the default."""
    registry.register(clip(1))
    registry.register(clip(2))
    return SolverCache(registry, size=2)


@pytest.fixture
def gate(registry, monkeypatch):
    """Holds builds until it is set, and lists them in ``builds``."""
    gate, build = threading.Event(), registry.solver
    gate.builds = []

    def held(name, version):
        gate.builds.append(version)
        assert gate.wait(60)
        return build(name, version)

    monkeypatch.setattr(registry, "solver", held)
    return gate


def test_a_loaded_version_is_found_by_number_and_by_alias(cache):
    assert cache.get("clip") is None
    solver = cache.load("clip")
    assert (solver.version, limit_of(solver)) == (2, 2)
    assert cache.get("clip") is cache.get("clip", 2) is cache.get("clip", alias="default") is solver
    assert cache.get("clip", alias="2") is cache.get("clip", 0) is cache.get("clip", alias="") is None
    with pytest.raises(InvalidInputError, match="not both"):
        cache.load("clip", 2, "default")


def test_concurrent_misses_share_one_build(cache, gate):
    with ThreadPoolExecutor(4) as pool:
        loads = [pool.submit(cache.load, "clip") for _ in range(4)]
        wait_for(lambda: gate.builds)
        gate.set()
    assert len({id(load.result()) for load in loads}) == 1
    assert gate.builds == [2]


def test_the_least_recently_used_version_goes_first(cache, registry):
    registry.register(clip(3))
    cache.load("clip", 1)
    cache.load("clip", 2)
    cache.get("clip", 1)
    cache.load("clip", 3)
    assert [cache.get("clip", n) is not None for n in (1, 2, 3)] == [True, False, True]
    assert len(cache) == 2


def test_a_moved_alias_keeps_its_old_solver_until_the_new_one_is_built(cache, registry, gate):
    gate.set()
    cache.load("clip")
    gate.clear()
    registry.set_alias("clip", "default", 1)
    cache.poll()
    wait_for(lambda: gate.builds == [2, 1])
    assert cache.get("clip").version == 2
    gate.set()
    wait_for(lambda: cache.get("clip").version == 1)


def test_a_build_that_an_alias_move_overtakes_does_not_take_the_alias(cache, registry, gate):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(cache.load, "clip")
        wait_for(lambda: gate.builds)
        registry.set_alias("clip", "default", 1)
        cache.refresh()
        gate.set()
    assert cache.load("clip").version == 1


def test_a_deleted_problem_never_answers_for_its_successor(cache, registry, gate):
    gate.set()
    cache.load("clip")
    gate.clear()
    registry.delete("clip")
    registry.register(clip(3))
    cache.poll()
    assert cache.get("clip") is cache.get("clip", 2) is None
    gate.set()
    assert limit_of(cache.load("clip")) == 3
    with pytest.raises(NotFoundError):
        cache.load("clip", 2)


def test_a_damaged_version_gives_its_error_and_not_the_old_solver(cache, registry, database):
    cache.load("clip")
    checksum = registry.version("clip", 1).checksum
    with database.write() as connection:
        connection.execute(tables.bundles.update().filter_by(checksum=checksum).values(data=b"PK\3\4 rot"))
    registry.set_alias("clip", "default", 1)
    cache.refresh()
    with pytest.raises(DamagedError, match="version 1 of clip does not match its checksum"):
        cache.load("clip")
    assert "version 1 of clip" in cache.damage.message
    registry.set_alias("clip", "default", 2)
    registry.delete_version("clip", 1)
    cache.refresh()
    assert cache.damage is None


def test_preloading_fills_the_cache_and_evicts_nothing(cache, registry):
    pinned = cache.load("clip", 1)
    registry.register(clip(name="other"))
    cache.preload()
    assert len(cache) == 2
    assert cache.get("clip", 1) is pinned


def test_a_process_reads_its_own_writes(make_service):
    service = make_service()
    service.registry.register(clip(1))
    assert service.cache.get("clip").version == 1
    service.registry.register(clip(2))
    service.registry.register(clip(2))
    assert (service.cache.get("clip").version, limit_of(service.cache.get("clip"))) == (2, 2)
    service.registry.set_alias("clip", "default", 1)
    assert limit_of(service.cache.get("clip")) == 1
    service.registry.delete("clip")
    assert service.cache.get("clip") is None


def test_memory_bounds_the_cache_and_preloading_does_not_thrash(registry, gate):
    gate.set()
    for name in "abcde":
        registry.register(clip(name=name))
    one = footprint(registry.solver("a", 1))
    cache, evictions = SolverCache(registry, max_bytes=2.9 * one), []
    cache.on_evict = lambda: evictions.append(1)
    for name in "abc":
        cache.load(name)
    assert ([name for name in "abcde" if cache.get(name)], len(evictions)) == (["b", "c"], 1)
    cache.preload()
    builds = len(gate.builds)
    cache.preload()
    assert ([name for name in "abcde" if cache.get(name)], len(gate.builds)) == (["b", "c"], builds)
    assert cache.bytes <= 2.9 * one

    tiny = SolverCache(registry, max_bytes=1)
    assert tiny.load("a") is tiny.get("a")


def test_a_footprint_grows_with_the_model_and_with_the_problem(settings):
    weights = sum(array.nbytes for array in load("nonconvex_qp").model.arrays.values())
    chain = {"name": "chain", "variables": {"x": {"shape": [1000]}}, "minimize": "sum(sin(x[1:] * x[:-1]))"}
    assert footprint(load(clip())) < min(footprint(load("nonconvex_qp")) - weights, footprint(load(chain)) / 3)
