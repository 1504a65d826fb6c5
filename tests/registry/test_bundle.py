import hashlib
import io
import json
import random
import struct
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
import safetensors.numpy

from lisco_core.errors import InvalidInputError, LimitError, NotFoundError
from lisco_core.limits import Limits
from lisco_core.registry.bundle import read_bundle, write_bundle
from lisco_core.registry.loading import builtin_names, load
from tests.support.stores import clip, limit_of, trained_bundle, trained_clip


def sealed(data):
    """The bytes with a fresh checksum, as docs/deployment.md defines it."""
    return data[:-64] + hashlib.sha256(data[:-64]).hexdigest().encode()


def packed(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
        archive.comment = bytes(64)
    return sealed(buffer.getvalue())


def test_a_bundle_is_a_plain_archive_that_gives_the_model_back():
    data = trained_bundle()
    meta, arrays = trained_clip().model.to_parts()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        assert json.loads(archive.read("manifest.json"))["document"] == clip()
        assert safetensors.numpy.load(archive.read("weights.safetensors")).keys() == arrays.keys()
    assert sealed(data) == data
    meta_again, arrays_again = read_bundle(data).model.to_parts()
    assert meta_again == meta
    for name, array in arrays.items():
        np.testing.assert_array_equal(arrays_again[name], array, strict=True)


def test_equal_content_gives_equal_bytes():
    assert write_bundle(dict(reversed(clip().items())), None) == write_bundle(clip(), None)
    assert write_bundle(*read_bundle(trained_bundle())) == trained_bundle()


def test_every_truncation_and_every_changed_byte_is_refused():
    data = write_bundle(clip(), None)
    damaged = [data[:end] for end in range(len(data))] + [data + b"\n"]
    damaged += [data[:i] + bytes([data[i] ^ 1]) + data[i + 1 :] for i in range(len(data))]
    for bad in damaged:
        with pytest.raises(InvalidInputError, match=r"checksum|not a \.lisco file"):
            read_bundle(bad)


def test_damage_under_a_valid_checksum_is_refused_or_harmless():
    data, chance, refused = write_bundle(clip(), None), random.Random(0), 0
    for _ in range(2000):
        bad = bytearray(data)
        for _ in range(chance.randint(1, 3)):
            bad[chance.randrange(len(bad))] = chance.randrange(256)
        try:
            assert read_bundle(sealed(bytes(bad))).document == clip()
        except InvalidInputError:
            refused += 1
    assert refused > 1000


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"other": "{}"}, "manifest.json"),
        ({"manifest.json": "[]"}, "no format_version"),
        ({"manifest.json": "[" * 100_000}, "malformed"),
        ({"manifest.json": '{"format_version": 2}'}, "format version 2.*Upgrade"),
        ({"manifest.json": '{"format_version": 1, "document": 3}'}, "must be objects"),
        ({"manifest.json": '{"format_version": 1, "document": {}, "model": {}}'}, "weights.safetensors"),
    ],
    ids=range(6),
)
def test_a_malformed_archive_is_refused_with_its_cause(members, cause):
    with pytest.raises(InvalidInputError, match=cause):
        read_bundle(packed(members))


@pytest.mark.parametrize("weights", [b"not tensors", safetensors.numpy.save({"w": np.zeros(3)})], ids=range(2))
def test_weights_that_are_not_the_models_are_refused(weights):
    with zipfile.ZipFile(io.BytesIO(trained_bundle())) as archive:
        manifest = archive.read("manifest.json")
    with pytest.raises(InvalidInputError):
        read_bundle(packed({"manifest.json": manifest, "weights.safetensors": weights})).solver()


def test_an_archive_never_unpacks_past_the_limit():
    limits, size = Limits(max_body_bytes=100_000), 20_000_000
    large = packed({"manifest.json": b" " * size})
    understated = sealed(large.replace(struct.pack("<I", size), struct.pack("<I", 10)))
    unbounded_method = packed({"manifest.json": b" " * 1000}, zipfile.ZIP_BZIP2)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="LISCO_MAX_BODY_BYTES"):
            read_bundle(large, limits)
        for data in (understated, unbounded_method):
            with pytest.raises(InvalidInputError, match=r"CRC|neither stored"):
                read_bundle(data, limits)
        assert tracemalloc.get_traced_memory()[1] < size / 10
    finally:
        tracemalloc.stop()


def test_load_takes_a_bundle_a_document_or_its_file(tmp_path):
    (tmp_path / "download").write_bytes(trained_bundle())
    (tmp_path / "clip.json").write_text(json.dumps(clip(2)))
    assert load(tmp_path / "download").model is not None
    assert limit_of(load(str(tmp_path / "clip.json"))) == 2
    assert limit_of(load(clip(3))) == 3


def test_load_names_the_built_in_problems_when_it_finds_nothing(tmp_path):
    assert "double_integrator" in builtin_names()
    with pytest.raises(NotFoundError, match="double_integrator"):
        load("double_integrater")
    with pytest.raises(InvalidInputError, match="directory"):
        load(tmp_path)


def test_load_imports_neither_a_database_library_nor_torch():
    script = (
        "import sys; from lisco_core.registry.loading import load; load('double_integrator');"
        "print(sorted({'sqlalchemy', 'torch', 'celery'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
