"""An export as a co-simulation unit of FMI 2.0."""

import hashlib
import re
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lisco_core import __version__
from lisco_core.codegen.render_c import literal
from lisco_core.core import compiler
from lisco_core.errors import LiscoWarning
from lisco_core.export.names import Distinct
from lisco_core.export.sources import Sources, template
from lisco_core.problems.blocks import Block
from lisco_core.solving import Solver

_PLATFORMS = {"linux": ("linux64", ".so"), "darwin": ("darwin64", ".dylib"), "win32": ("win64", ".dll")}
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_OWN_OUTPUTS = {
    "objective": "The objective at the outputs",
    "kkt_error": "The largest violation of the KKT conditions, in the problem's own units",
    "certified": "Whether the outputs meet the KKT conditions within 1e-6. If not, they are the best point found",
}


def unit_files(solver: Solver, name: str, sources: Sources) -> dict[str, bytes]:
    """What the unit's archive holds: its description, its sources, and a library for this platform."""
    guid = f"{{{hashlib.sha256(repr(sources.files).encode()).hexdigest()[:32]}}}"
    model = solver.engine.model
    middle = np.where(np.isfinite(model.p_lower - model.p_upper), [model.p_lower, model.p_upper], 0).mean(axis=0)
    starts = np.where(np.isnan(solver.nlp.parameter_default), middle, solver.nlp.parameter_default).tolist()
    unit = (
        f'static const char GUID[] = "{guid}";\n'
        f"static const double START_VALUES[] = {{{', '.join(map(literal, [*starts, 0.0]))}}};"
    )
    texts = {
        f"sources/{path.partition('/')[2]}": text
        for path, text in sources.files.items()
        if path.startswith(("src/", "include/"))
    } | {"sources/fmu.c": template("fmu.c", name, unit=unit)}
    files = {path: text.encode() for path, text in texts.items()}
    return {"modelDescription.xml": _description(solver, name, guid, starts), **files, **_binary(name, files)}


def _description(solver: Solver, name: str, guid: str, starts: list[float]) -> bytes:
    nlp, add = solver.nlp, ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=nlp.name,
        guid=guid,
        description=_NOT_IN_XML.sub("\ufffd", getattr(nlp.document, "description", None) or ""),
        generationTool=f"LISCO {__version__}",
        variableNamingConvention="structured",
    )
    abilities = dict.fromkeys(("canHandleVariableCommunicationStepSize", "canNotUseMemoryManagementFunctions"), "true")
    add(add(add(root, "CoSimulation", abilities, modelIdentifier=name), "SourceFiles"), "File", name="fmu.c")
    if isinstance(step := getattr(nlp.document, "time_step", None), int | float):
        add(root, "DefaultExperiment", startTime="0", stepSize=repr(step))

    variables, distinct = add(root, "ModelVariables"), Distinct(*_OWN_OUTPUTS)
    inputs, outputs = (
        [entry for block in blocks for entry in _entries(distinct(block.name), block)]
        for blocks in (nlp.parameters, nlp.variables)
    )
    for k, entry in enumerate(inputs):
        add(
            add(variables, "ScalarVariable", name=entry, valueReference=str(k), causality="input"),
            "Real",
            start=repr(starts[k]),
        )
    for k, entry in enumerate([*outputs, *_OWN_OUTPUTS], len(inputs)):
        is_flag = entry == "certified"
        fields = {"valueReference": "0" if is_flag else str(k), "causality": "output", "variability": "discrete"}
        fields |= {"description": _OWN_OUTPUTS[entry]} if entry in _OWN_OUTPUTS else {}
        add(add(variables, "ScalarVariable", {"name": entry} | fields), "Boolean" if is_flag else "Real")
    structure = add(root, "ModelStructure")
    for part in add(structure, "Outputs"), add(structure, "InitialUnknowns"):
        for index in range(len(inputs), len(variables)):
            add(part, "Unknown", index=str(index + 1))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _entries(name: str, block: Block) -> list[str]:
    """Counted from 1, as Modelica and Simulink count."""
    indices = product(*(range(1, size + 1) for size in block.shape))
    return [f"{name}[{','.join(map(str, index))}]" if index else name for index in indices]


def _binary(name: str, files: dict[str, bytes]) -> dict[str, bytes]:
    """For any processor of this machine's kind."""
    platform, suffix = _PLATFORMS.get(sys.platform, _PLATFORMS["linux"])
    with tempfile.TemporaryDirectory() as folder:
        for path, content in files.items():
            Path(folder, path).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, path).write_bytes(content)
        try:
            library = Path(folder, name + suffix)
            compiler.compile_library(compiler.any_compiler(), ["-O2"], library, Path(folder, "sources", "fmu.c"))
        except OSError as error:
            warnings.warn(
                f"The unit has only its sources, for your tool to compile: {error}", LiscoWarning, stacklevel=5
            )
            return {}
        return {f"binaries/{platform}/{library.name}": library.read_bytes()}
