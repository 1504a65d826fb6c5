"""Writes the text of an LLVM function whose values are vectors of doubles, and says what each operation is.

They agree in every bit with the core's interpreter, whose own functions are in core/elementary.c.
"""

import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from lisco_core.codegen.opcodes import Op

_PLAIN = {Op.ADD: "fadd", Op.SUB: "fsub", Op.MUL: "fmul", Op.DIV: "fdiv"}
_INTRINSICS = {Op.SQRT: "sqrt", Op.FABS: "fabs", Op.COPYSIGN: "copysign"}
_COMPARISONS = {Op.LT: "olt", Op.LE: "ole", Op.EQ: "oeq", Op.NE: "une"}
_COARSE_EDGES = 24  # of a table, at most, with which every lane is compared

# Adding this rounds a double to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2**52
# The reciprocal of a period, and the period in parts. All but the last are short, so their multiples are exact.
_HALF_PI = 0.6366197723675814, 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
_LOG_2 = 1.4426950408889634, 0.6931471803691238, 1.9082149292705877e-10
_LARGEST_ANGLE = 1e5  # beyond it, the C library does the work
# Taylor's series after their first terms. On ±π/4, ±log(2)/2 and ±tan(π/8) what they leave out is below 1e-17.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 9)]
_EXPONENTIAL = [1 / math.factorial(k) for k in range(2, 14)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(1, 21)]
_TAN_EIGHTH_PI = 0.41421356237309503


class Writer:
    """Methods add instructions and return the names of their results. At a width of 1, the values are scalars."""

    def __init__(self, name: str, parameters: Sequence[str], width: int, fuses: bool, declarations: set[str]) -> None:
        self.width, self._fuses, self._declarations = width, fuses, declarations
        self.real, self.whole, self.truth = (t if width == 1 else f"<{width} x {t}>" for t in ("double", "i64", "i1"))
        self._lines = [f"define void @{name}({', '.join(f'ptr %{each}' for each in parameters)}) nounwind {{", "entry:"]
        self._block, self._count = "entry", 0
        self._waves: dict[str, tuple[str, str, str, str]] = {}

    def text(self) -> str:
        return "\n".join([*self._lines, "ret void", "}"])

    def fresh(self) -> str:
        self._count += 1
        return f"n{self._count}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def value(self, instruction: str) -> str:
        name = "%" + self.fresh()
        self._lines.append(f"{name} = {instruction}")
        return name

    def begin(self, block: str) -> None:
        self._block = block
        self.do(f"{block}:")

    @contextmanager
    def loop(self, end: int, stride: int) -> Iterator[str]:
        """Yields the counter, which runs from 0. The body runs at least once."""
        before, body, after, counter = self._block, self.fresh(), self.fresh(), "%" + self.fresh()
        self.do(f"br label %{body}")
        self.begin(body)
        top = len(self._lines)
        yield counter
        following = self.value(f"add i64 {counter}, {stride}")
        self._lines.insert(top, f"{counter} = phi i64 [0, %{before}], [{following}, %{self._block}]")
        self.do(f"br i1 {self.value(f'icmp slt i64 {following}, {end}')}, label %{body}, label %{after}")
        self.begin(after)

    def at(self, array: str, offset: object, kind: str = "double") -> str:
        return self.value(f"getelementptr {kind}, ptr {array}, i64 {offset}")

    def read(self, array: str, offset: object, kind: str = "") -> str:
        return self.value(f"load {kind or self.real}, ptr {self.at(array, offset)}, align 8")

    def write(self, array: str, offset: object, x: str) -> None:
        self.do(f"store {self.real} {x}, ptr {self.at(array, offset)}, align 8")

    def index(self, array: str, offset: object) -> str:
        """An entry of an array of 32-bit indices."""
        entry = self.value(f"load i32, ptr {self.at(array, offset, 'i32')}")
        return self.value(f"zext i32 {entry} to i64")

    def number(self, x: float) -> str:
        bits = "0x" + struct.pack(">d", x).hex()
        return bits if self.width == 1 else f"splat (double {bits})"

    def _integer(self, n: int) -> str:
        return str(n) if self.width == 1 else f"splat (i64 {n})"

    def spread(self, x: str, kind: str = "double") -> str:
        if self.width == 1:
            return x
        vector = f"<{self.width} x {kind}>"
        first = self.value(f"insertelement {vector} poison, {kind} {x}, i32 0")
        return self.value(f"shufflevector {vector} {first}, {vector} poison, <{self.width} x i32> zeroinitializer")

    def _lane(self, x: str, kind: str, k: int) -> str:
        return x if self.width == 1 else self.value(f"extractelement {kind} {x}, i32 {k}")

    def by_lanes(self, scalar: Callable[[int], str]) -> str:
        if self.width == 1:
            return scalar(0)
        vector = "poison"
        for k in range(self.width):
            vector = self.value(f"insertelement {self.real} {vector}, double {scalar(k)}, i32 {k}")
        return vector

    def gather(self, values: str, indices: str) -> str:
        return self.by_lanes(lambda k: self.read(values, self.index(indices, k), "double"))

    def _declare(self, name: str, kind: str, operands: int) -> None:
        self._declarations.add(f"declare {kind} @{name}({', '.join([kind] * operands)})")

    def _call(self, function: str, kind: str, *operands: str) -> str:
        return self.value(f"call {kind} {function}({', '.join(f'{kind} {x}' for x in operands)})")

    def _intrinsic(self, name: str, *operands: str) -> str:
        name = f"llvm.{name}.{f'v{self.width}' * (self.width > 1)}f64"
        self._declare(name, self.real, len(operands))
        return self._call(f"@{name}", self.real, *operands)

    def _library(self, op: Op, *operands: str) -> str:
        """Through a pointer: a direct call needs a table of stubs, for which llvmlite reserves no memory."""
        self._declarations.add("declare double @lisco_apply(i32, double, double)")
        self._declarations.add("@apply = private constant ptr @lisco_apply")
        function, code = self.value("load volatile ptr, ptr @apply"), Op[op.name.removeprefix("FAST_")].value

        def call(k: int) -> str:
            a, b = (self._lane(x, self.real, k) for x in (operands[0], operands[-1]))
            return self.value(f"call double {function}(i32 {code}, double {a}, double {b})")

        return self.by_lanes(call)

    def _test(self, relation: str, a: str, b: str | float) -> str:
        return self.value(f"fcmp {relation} {self.real} {a}, {b if isinstance(b, str) else self.number(b)}")

    def _choose(self, test: str, a: str | float, b: str | float) -> str:
        a, b = (x if isinstance(x, str) else self.number(x) for x in (a, b))
        return self.value(f"select {self.truth} {test}, {self.real} {a}, {self.real} {b}")

    def apply(self, op: Op, *given: str | float) -> str:
        operands = [x if isinstance(x, str) else self.number(x) for x in given]
        a, b = operands[0], operands[-1]
        if op in _PLAIN:
            return self.value(f"{_PLAIN[op]} {self.real} {a}, {b}")
        if op < Op.ADD:
            first = self.apply(Op.NEG, a) if op == Op.SUB_MUL else a
            last = self.apply(Op.NEG, b) if op == Op.MUL_SUB else b
            if self._fuses:
                return self._intrinsic("fma", first, operands[1], last)
            return self.apply(Op.ADD, self.apply(Op.MUL, first, operands[1]), last)
        if op == Op.NEG:
            return self.value(f"fneg {self.real} {a}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], *operands)
        if op in _COMPARISONS:
            return self._choose(self._test(_COMPARISONS[op], a, b), 1.0, 0.0)
        if op in (Op.FMIN, Op.FMAX):
            other = self._choose(self._test("olt" if op == Op.FMIN else "ogt", a, b), a, b)
            return self._choose(self._test("uno", b, b), a, other)
        if op == Op.IF_ELSE_ZERO:
            return self._choose(self._test("une", a, 0.0), b, 0.0)
        if op == Op.NOT:
            return self.apply(Op.EQ, a, 0.0)
        if op in (Op.AND, Op.OR):
            second = self.apply(Op.NE, b, 0.0)
            return self._choose(self._test("une", a, 0.0), *((second, 0.0) if op == Op.AND else (1.0, second)))
        if op == Op.SIGN:
            return self._choose(self._test("ogt", a, 0.0), 1.0, self._choose(self._test("olt", a, 0.0), -1.0, a))
        if op in (Op.FAST_SIN, Op.FAST_COS):
            return self._wave(op, a)
        if op == Op.FAST_EXP:
            return self._exponential(a)
        if op in (Op.FAST_ATAN, Op.FAST_ATAN2):
            return self._angle(a, b if op == Op.FAST_ATAN2 else self.number(1.0))
        return self._tanh(a) if op == Op.FAST_TANH else self._library(op, *operands)

    def _polynomial(self, coefficients: Sequence[str | float], x: str) -> str:
        """Estrin's scheme, in which the terms do not wait for each other."""
        pairs = [coefficients[k : k + 2] for k in range(0, len(coefficients), 2)]
        halved = [self.apply(Op.MUL_ADD, pair[1], x, pair[0]) if len(pair) == 2 else pair[0] for pair in pairs]
        return str(halved[0]) if len(halved) == 1 else self._polynomial(halved, self.apply(Op.MUL, x, x))

    def _reduced(self, x: str, period: Sequence[float]) -> tuple[str, str]:
        """The nearest whole number of periods plus the rounder, and what is left of x."""
        shifted = self.apply(Op.MUL_ADD, x, period[0], _ROUNDER)
        turns = self.apply(Op.SUB, shifted, _ROUNDER)
        for part in period[1:]:
            x = self.apply(Op.SUB_MUL, turns, part, x)
        return shifted, x

    def _bits(self, x: str, *steps: tuple[str, int]) -> str:
        """Integer operations on the bits of x."""
        x = self.value(f"bitcast {self.real} {x} to {self.whole}")
        for name, operand in steps:
            x = self.value(f"{name} {self.whole} {x}, {self._integer(operand)}")
        return x

    def _two_to(self, shifted: str) -> str:
        return self.value(f"bitcast {self.whole} {self._bits(shifted, ('add', 1023), ('shl', 52))} to {self.real}")

    def _near_expm1(self, x: str) -> tuple[str, str]:
        """k plus the rounder, and q, for exp(x) = 2ᵏ (1 + q)."""
        shifted, rest = self._reduced(x, _LOG_2)
        return shifted, self.apply(
            Op.MUL_ADD, self.apply(Op.MUL, rest, rest), self._polynomial(_EXPONENTIAL, rest), rest
        )

    def _exponential(self, x: str) -> str:
        """2ᵏ is applied in two halves, since it may be out of range where the result is not."""
        x = self._choose(self._test("ogt", x, 710.0), 710.0, self._choose(self._test("olt", x, -746.0), -746.0, x))
        shifted, q = self._near_expm1(x)
        turns = self.apply(Op.SUB, shifted, _ROUNDER)
        half = self.apply(Op.MUL_ADD, turns, 0.5, _ROUNDER)
        first, second = (
            self._two_to(half),
            self._two_to(self.apply(Op.SUB, shifted, self.apply(Op.SUB, half, _ROUNDER))),
        )
        return self.apply(Op.MUL, self.apply(Op.MUL_ADD, q, first, first), second)

    def _tanh(self, x: str) -> str:
        """e / (e + 2) with e = expm1(2 |x|), which cancels nothing."""
        size = self.apply(Op.FABS, x)
        shifted, q = self._near_expm1(self.apply(Op.MUL, self._choose(self._test("ogt", size, 20.0), 20.0, size), 2.0))
        scale = self._two_to(shifted)
        e = self.apply(Op.MUL_ADD, q, scale, self.apply(Op.SUB, scale, 1.0))
        return self.apply(Op.COPYSIGN, self.apply(Op.DIV, e, self.apply(Op.ADD, e, 2.0)), x)

    def _angle(self, y: str, x: str) -> str:
        """By the tangent of the angle from the nearest axis or diagonal."""
        apply, choose, test = self.apply, self._choose, self._test
        scale = choose(test("ogt", apply(Op.FABS, x), 1.0), 0.5, 2.0**60)
        up, across = (apply(Op.MUL, apply(Op.FABS, each), scale) for each in (y, x))
        is_flat = test("ole", up, apply(Op.MUL, across, _TAN_EIGHTH_PI))
        is_steep = test("olt", across, apply(Op.MUL, up, _TAN_EIGHTH_PI))
        rise = choose(is_flat, up, choose(is_steep, apply(Op.NEG, across), apply(Op.SUB, up, across)))
        run = choose(is_flat, across, choose(is_steep, up, apply(Op.ADD, up, across)))
        nearest = choose(is_flat, 0.0, choose(is_steep, math.pi / 2, math.pi / 4))
        t = choose(test("une", rise, 0.0), apply(Op.DIV, rise, run), rise)
        square = apply(Op.MUL, t, t)
        rest = apply(Op.MUL_ADD, apply(Op.MUL, t, square), self._polynomial(_ARCTANGENT, square), t)
        angle, is_left = apply(Op.ADD, nearest, rest), test("olt", apply(Op.COPYSIGN, 1.0, x), 0.0)
        return apply(Op.COPYSIGN, choose(is_left, apply(Op.SUB, math.pi, angle), angle), y)

    def _wave(self, op: Op, x: str) -> str:
        """The sine and the cosine of one angle share nearly all their work."""
        if x not in self._waves:
            shifted, rest = self._reduced(x, _HALF_PI)
            square = self.apply(Op.MUL, rest, rest)
            odd = self.apply(Op.MUL_ADD, self.apply(Op.MUL, rest, square), self._polynomial(_SINE, square), rest)
            even = self.apply(Op.MUL_ADD, square, self._polynomial(_COSINE, square), 1.0)
            self._waves[x] = shifted, odd, even, self._test("ogt", self.apply(Op.FABS, x), _LARGEST_ANGLE)
        shifted, odd, even, is_large = self._waves[x]
        quadrant_bits = (self._bits(shifted, ("add", int(op == Op.FAST_COS)), ("shl", 63 - bit)) for bit in range(2))
        swapped, negated = (self.value(f"icmp slt {self.whole} {bit}, {self._integer(0)}") for bit in quadrant_bits)
        size = self._choose(swapped, even, odd)
        usual = self._choose(negated, self.apply(Op.NEG, size), size)
        mask = self.value(f"bitcast {self.truth} {is_large} to i{self.width}")
        before, rare, after = self._block, self.fresh(), self.fresh()
        self.do(f"br i1 {self.value(f'icmp ne i{self.width} {mask}, 0')}, label %{rare}, label %{after}, !prof !0")
        self._declarations.add('!0 = !{!"branch_weights", i32 1, i32 100000}')
        self.begin(rare)
        exact = self._choose(is_large, self._library(op, x), usual)
        self.do(f"br label %{after}")
        self.begin(after)
        return self.value(f"phi {self.real} [{usual}, %{before}], [{exact}, %{rare}]")

    def _pick(self, table: str, rows: str) -> str:
        return self.by_lanes(lambda k: self.read(table, self._lane(rows, self.whole, k), "double"))

    def fetch(self, table: str, row: str) -> str:
        """Rows come from ``locate``, so they lie in the table."""
        return self._pick(table, self._bits(self.apply(Op.ADD, row, _ROUNDER), ("and", 2**32 - 1)))

    def locate(self, edges: str, count: int, x: str) -> str:
        """The last cell whose lower edge is at most x, or else the first.

        Bisection waits for a load in each lane, so it only chooses among the cells between two coarse edges.
        """
        stride = 1 << ((count - 2) // _COARSE_EDGES).bit_length()
        found = self.number(0.0)
        for k in range(stride, count - 1, stride):
            found = self._choose(self._test("ole", self.spread(self.read(edges, k, "double")), x), float(k), found)
        while stride := stride // 2:
            further = self.apply(Op.ADD, found, float(stride))
            further = self._choose(self._test("olt", further, count - 2.0), further, count - 2.0)
            found = self._choose(self._test("ole", self.fetch(edges, further), x), further, found)
        return found
