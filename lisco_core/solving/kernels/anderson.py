"""Anderson acceleration: the next point is the mixture of the last few whose steps come nearest to cancelling.

A step that is nearly linear in the residual leaves a few slow directions, and this removes one with each step.
"""

from typing import NamedTuple

from lisco_core.arrays import Array
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.vectors import copy, dot

_RIDGE = 1e-8  # on each step's own square, since steps shrink by orders of magnitude


class History(NamedTuple):
    """Of each lane, over the entries of z that the networks see. A ring: step k is at k modulo the memory."""

    moves: Array  # (lanes, memory, entries), in the solver's units
    points: Array  # where each move ended
    gram: Array  # (lanes, memory, memory), of the moves
    system: Array  # (memory, memory + 1), scratch
    per_unit: Array  # turns a move into the solver's units


@kernel
def note_start(history: History, lane: int, count: int, point: Array) -> None:
    """Before a step from this point, when ``count`` earlier ones are remembered."""
    copy(point, history.moves[lane, count % len(history.system)], len(point))


@kernel
def _solve_for_weights(gram: Array, system: Array, size: int) -> float:
    """Leave G⁻¹ 1 in column ``size`` of the system, and return its sum. G is positive definite: no pivoting."""
    for i in range(size):
        for j in range(size):
            system[i, j] = gram[i, j]
        system[i, i] *= 1 + _RIDGE
        system[i, size] = 1.0
    for k in range(size):
        for i in range(k + 1, size):
            ratio = system[i, k] / system[k, k]
            for j in range(k + 1, size + 1):
                system[i, j] -= ratio * system[k, j]
    total = 0.0
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            system[k, size] -= system[k, j] * system[j, size]
        system[k, size] /= system[k, k]
        total += system[k, size]
    return total


@kernel
def mix(history: History, lane: int, count: int, point: Array) -> None:
    """After that step, which ended at this point: remember it, and move the point to the mixture."""
    memory = len(history.system)
    slot, size = count % memory, min(count + 1, memory)
    moves, points, gram = history.moves[lane], history.points[lane], history.gram[lane]
    move, end = moves[slot], points[slot]
    for i in range(len(point)):
        end[i], move[i] = point[i], (point[i] - move[i]) * history.per_unit[i]
    for k in range(size):
        gram[k, slot] = gram[slot, k] = dot(move, moves[k])
    total = _solve_for_weights(gram, history.system, size)
    if size == 1 or not total > 0:
        return
    for k in range(size):
        weight, other = history.system[k, size] / total, points[k]
        for i in range(len(point) * (k != slot)):
            point[i] += weight * (other[i] - end[i])
