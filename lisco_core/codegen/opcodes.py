"""The operations of graphs and of programs, and the layout of a tape's steps."""

from enum import IntEnum, auto

LANES = 8  # the widest vector: a pattern's instances are padded to a multiple of it
TILE = 4  # rows of a matrix that a product sums at a time


class Op(IntEnum):
    """An instruction is (op, target, a, b, c). Unless noted all are registers, and the name is CasADi's."""

    MUL_ADD = auto()  # a·b + c
    MUL_SUB = auto()  # a·b − c
    SUB_MUL = auto()  # c − a·b
    ADD = auto()
    SUB = auto()
    MUL = auto()
    DIV = auto()
    ATAN2 = auto()
    POW = auto()
    HYPOT = auto()
    COPYSIGN = auto()
    FMIN = auto()
    FMAX = auto()
    LT = auto()
    LE = auto()
    EQ = auto()
    NE = auto()
    AND = auto()
    OR = auto()
    IF_ELSE_ZERO = auto()
    NEG = auto()
    SIN = auto()
    COS = auto()
    TAN = auto()
    ASIN = auto()
    ACOS = auto()
    ATAN = auto()
    SINH = auto()
    COSH = auto()
    TANH = auto()
    ASINH = auto()
    ACOSH = auto()
    ATANH = auto()
    EXP = auto()
    EXPM1 = auto()
    LOG = auto()
    LOG1P = auto()
    SQRT = auto()
    ERF = auto()
    FABS = auto()
    SIGN = auto()
    NOT = auto()
    FAST_SIN = auto()  # these six vectorise, and may differ from the C library's in the last two bits
    FAST_COS = auto()
    FAST_EXP = auto()
    FAST_TANH = auto()
    FAST_ATAN = auto()
    FAST_ATAN2 = auto()
    LOCATE = auto()  # the cell of a among the c edges from numbers[b] on
    FETCH = auto()  # numbers[b + a]
    CONSTANT = auto()  # numbers[a]
    LOAD = auto()  # numbers[a + instance]
    INPUT = auto()  # values[indices[a + instance]]
    STORE = auto()  # values[b + instance] = a
    PRODUCT = auto()  # of b rows by c columns: indices[a:] lists where it is in numbers, its inputs, its outputs
    FAST_PRODUCT = auto()  # the same with fused multiply-adds
    CALL = auto()  # this and the next are in graphs only
    PART = auto()  # one output of a call or a product


FAST: dict[int, Op] = {Op[op.name.removeprefix("FAST_")]: op for op in Op if op.name.startswith("FAST_")}
# Those whose value or slope jumps. A branch jumps with its condition.
NONSMOOTH = {
    Op.LT,
    Op.LE,
    Op.EQ,
    Op.NE,
    Op.AND,
    Op.OR,
    Op.NOT,
    Op.SIGN,
    Op.COPYSIGN,
    Op.LOCATE,
    Op.FABS,
    Op.FMIN,
    Op.FMAX,
}
PRODUCTS = Op.PRODUCT, Op.FAST_PRODUCT

# How many registers each operation reads, from a on. A product lists its own.
OPERANDS = {op: 3 if op < Op.ADD else 2 if op < Op.NEG else int(op <= Op.FETCH or op == Op.STORE) for op in Op}
OPERANDS[Op.FAST_ATAN2] = 2


class Step(IntEnum):
    """The columns of a tape's steps. A step is a program, or the sums that end a function.

    A program runs the instructions from FIRST to END for COUNT instances. Sums have COUNT results, and sums.py
    describes their indices from FIRST to END.
    """

    IS_SUM = 0
    FIRST = 1
    END = 2
    COUNT = 3
