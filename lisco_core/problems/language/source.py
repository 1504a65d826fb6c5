"""All the expressions of a document, parsed, and what each of them needs of the others."""

import graphlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from lisco_core.errors import Detail, InvalidInputError, LimitError
from lisco_core.limits import Limits
from lisco_core.problems.document import Document
from lisco_core.problems.language.budget import SizeBudget
from lisco_core.problems.language.parser import Program, parse
from lisco_core.problems.messages import MAX_MISTAKES, listing, mistakes, too_deep

MAX_CALL_DEPTH = 32
NOT_SMOOTH = ("abs", "minimum", "maximum", "where", "sign", "copysign")

_COMPARING = ("constraints", "terminal_constraints", "equations")


class Body(NamedTuple):
    """A function of the document."""

    arguments: list[str]
    definitions: dict[str, Program]
    result: Program
    outer: list[str]  # the document's names that it reads, also through the functions that it calls

    @property
    def programs(self) -> list[Program]:
        return [*self.definitions.values(), self.result]


class Source:
    """``programs`` holds the expressions outside the functions, by the path of their field."""

    def __init__(self, document: Document, limits: Limits) -> None:
        texts = dict(_texts(document))
        self.everything = _parsed(texts, limits)
        self.programs = {f: program for f, program in self.everything.items() if not f.startswith("functions.")}
        self.definitions = {name: self.programs[f"definitions.{name}"] for name in document.definitions}
        self.functions = {
            name: Body(
                function.arguments,
                {own: self.everything[f"functions.{name}.definitions.{own}"] for own in function.definitions},
                self.everything[f"functions.{name}.returns"],
                [],
            )
            for name, function in sorted(document.functions.items())
        }
        self._own_names = {*document.functions, *document.tables}
        self._guess_fields = set(document.guess_fields().values())
        self._link_functions()
        for name, body in self.functions.items():
            graph = {own: named(program, body.definitions) for own, program in sorted(body.definitions.items())}
            order = _ordered(graph, f"functions.{name}.definitions", "a cycle of definitions")
            _check_nesting(body.programs, body.definitions, order, limits.max_nesting)
        graph = {name: self.uses(program) for name, program in sorted(self.definitions.items())}
        order = _ordered(graph, "definitions", "a cycle of definitions")
        _check_nesting(list(self.programs.values()), self.definitions, order, limits.max_nesting)

    def uses(self, program: Program) -> list[str]:
        """The document's definitions that an expression names, or that the functions which it calls do."""
        bodies = (self.functions[name] for name in {name for name, _ in program.calls} if name in self.functions)
        indirect = {name for body in bodies for name in body.outer if name in self.definitions}
        return sorted(indirect.union(named(program, self.definitions)))

    def delayed(self) -> set[str]:
        """The names inside ``previous(...)``."""
        names = {name for program in self.everything.values() for name, _ in program.mentions}
        return {name.removeprefix("previous(")[:-1] for name in names if name.endswith(")")}

    def warnings(self) -> tuple[str, ...]:
        fields: dict[str, set[str]] = {}
        for program in self.everything.values():
            for function, _ in () if program.field in self._guess_fields else program.calls:
                if function in NOT_SMOOTH and function not in self._own_names:
                    fields.setdefault(function, set()).add(program.field)
        return tuple(
            f"{function} is not smooth (used in {listing(fields[function])}): a solution at its kink may "
            "not be certified. A smooth form, or an extra variable with inequalities, is more reliable."
            for function in sorted(fields)
        )

    def _link_functions(self) -> None:
        graph = {
            name: sorted({called for p in body.programs for called, _ in p.calls if called in self.functions})
            for name, body in self.functions.items()
        }
        depths: dict[str, int] = {}
        for name in _ordered(graph, "functions", "a function cannot call itself"):
            body, own = self.functions[name], set[str]()
            for local in (*body.arguments, *body.definitions):
                if local in own:
                    raise InvalidInputError.at(f"functions.{name}", f"the name {local} is given twice")
                own.add(local)
            depths[name] = 1 + max((depths[called] for called in graph[name]), default=0)
            if depths[name] > MAX_CALL_DEPTH:
                raise LimitError.at(
                    f"functions.{name}", f"calls are nested more than {MAX_CALL_DEPTH} deep, which is the limit"
                )
            outer = {mention for program in body.programs for mention, _ in program.mentions} - own
            body.outer.extend(sorted(outer.union(*(self.functions[called].outer for called in graph[name]))))


def named(program: Program, definitions: Mapping[str, Program]) -> list[str]:
    """Those of the definitions that an expression names."""
    return list(dict.fromkeys(name for name, _ in program.mentions if name in definitions))


def _texts(document: Document) -> Iterator[tuple[str, str]]:
    for field in ("minimize", "maximize", "stage_cost", "terminal_cost", "time_step"):
        if isinstance(text := getattr(document, field), str):
            yield field, text
    for section in ("definitions", "dynamics", *_COMPARING):
        for name, text in sorted(getattr(document, section).items()):
            yield f"{section}.{name}", text
    for name, field in document.guess_fields().items():
        yield field, getattr(document, field.partition(".")[0])[name].initial
    for name, function in sorted(document.functions.items()):
        yield f"functions.{name}.returns", function.returns
        for own, text in sorted(function.definitions.items()):
            yield f"functions.{name}.definitions.{own}", text


def _parsed(texts: Mapping[str, str], limits: Limits) -> dict[str, Program]:
    # Parsing is slow beside counting, and each operator will cost at least one operation.
    if sum(map(len, texts.values())) > limits.max_operations:
        written = SizeBudget(limits)
        for field, text in texts.items():
            written.spend_at(field, sum(map(text.count, "+-*/@[,")) - sum(map(text.count, ("**", "e-", "e+"))))
    programs, details = {}, list[Detail]()
    for field, text in texts.items():
        try:
            programs[field] = parse(text, field, limits.max_nesting, constraint=field.startswith(_COMPARING))
        except LimitError:
            raise
        except InvalidInputError as error:
            details += error.details
            if len(details) >= MAX_MISTAKES:
                break
    if details:
        raise mistakes(details)
    return programs


def _ordered(graph: Mapping[str, Iterable[str]], section: str, fault: str) -> list[str]:
    """Each name after those that it needs."""
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        path = " → ".join(cycle if len(cycle) < 12 else [*cycle[:10], "…", cycle[-1]])
        raise InvalidInputError.at(f"{section}.{cycle[0]}", f"{fault}: {path}") from None


def _check_nesting(programs: list[Program], definitions: Mapping[str, Program], order: list[str], most: int) -> None:
    """A definition that is used once counts as if it were written in its place."""
    mentions = Counter(name for program in programs for name, _ in program.mentions)
    depths: dict[str, int] = {}

    def depth(program: Program, link: int) -> int:
        inlined = (max(at, link) + depths[name] for name, at in program.mentions if name in depths)
        deepest = max(program.depth, max(inlined, default=0))
        if deepest > most:
            raise LimitError.at(program.field, f"with its definitions, this is {too_deep(most)}")
        return deepest

    for name in order:
        if mentions[name] == 1:
            depths[name] = depth(definitions[name], link=1)
    for program in programs if depths else ():
        depth(program, link=0)
