"""The learned step, in its three forms: the paper's perceptron, gates before a dense P, and gates after a factor."""

import math
from typing import Any

import numpy as np

from lisco_core.solving.kernels.factors import substitute_at
from lisco_core.solving.kernels.jit import kernel
from lisco_core.solving.kernels.linear_system import Matrix, NewtonWork
from lisco_core.solving.kernels.networks import (
    Networks,
    NetworkWork,
    add_to_z,
    linear,
    perceptron,
    take_kept,
    write_parameters,
)
from lisco_core.solving.kernels.residual import slopes_of_phi
from lisco_core.solving.kernels.rounded import add_rounded_product
from lisco_core.solving.kernels.state import System, Work
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import dot


@kernel
def _apply_gated_layers(nets: Networks, own: NetworkWork, gates: Any, spare: Any, lanes: Indices) -> int:
    """x ← x + V (gates ⊙ U x), for each gated layer. Returns the index of the matrix after theirs."""
    matrices, layer = nets.step.matrices, len(nets.step.biases)
    for k in range(nets.gated_layers):
        rank = matrices.outputs[layer]
        linear(matrices, layer, own.x, spare, own.rounded, lanes)
        for lane in lanes:
            gate, hidden = gates[lane][k * rank :], spare[lane]
            for i in range(rank):
                hidden[i] *= gate[i]
        add_rounded_product(matrices, layer + 1, spare, own.x, own.rounded, lanes)
        layer += 2
    return layer


@kernel
def _write_gate_features(system: System, nets: Networks, work: Work, lane: int, x: Any, features: Any) -> int:
    """Write the softened z − z₀ and the activities, divide the φ entries of x by D − C, and count the features."""
    first, kept, z = system.first_lam, nets.kept, work.values[lane]
    moved = work.spare
    for i in range(system.nz):
        moved[i] = (z[i] - nets.nominal[i]) * system.per_unit[i]
    take_kept(system, kept, moved, features, 1.0)
    for i in range(len(kept)):
        features[i] /= np.float32(1) + abs(features[i])
    slopes_of_phi(system, work, lane)
    of_lam, phi, activity = kept[first:], x[first:], features[len(kept) :]
    for i in range(len(of_lam)):
        by_g, by_lam = work.dphi_dg[np.uint32(of_lam[i] - first)], work.dphi_dlam[np.uint32(of_lam[i] - first)]
        weight = 1 / (by_lam - by_g)
        activity[i] = -by_g * weight
        phi[i] *= weight
    return len(kept) + len(of_lam)


@kernel
def dense_step(system: System, nets: Networks, work: Work, own: NetworkWork, lanes: Indices) -> None:
    """Add α γ min(‖r‖, clip) Ψ(r / ‖r‖, ‖r‖, p) to z of each lane."""
    kept, gated = nets.kept, nets.gated_layers
    for lane in lanes:
        r, features, norm = work.r[lane], own.a[lane], work.lane[lane].norm + 1e-30
        x = own.x[lane] if gated else features
        take_kept(system, kept, r, x, 1 / norm)
        count = _write_gate_features(system, nets, work, lane, x, features) if gated else len(kept)
        features[count] = math.log(norm) * (0.1 if gated else 1.0)
        write_parameters(nets, work.values[lane][system.nz :], features[count + 1 :])
    step, spare = perceptron(nets.step, own, lanes)
    if gated:
        last = _apply_gated_layers(nets, own, step, spare, lanes)
        linear(nets.step.matrices, last, own.x, step, own.rounded, lanes)
    for lane in lanes:
        length = work.lane[lane].alpha * nets.gamma * min(work.lane[lane].norm, nets.clip)
        add_to_z(system, kept, work.values[lane], step[lane], length)


@kernel
def _precondition(
    system: System, nets: Networks, matrix: Matrix, work: Work, own: NetworkWork, newton: NewtonWork, lane: int
) -> float:
    """Leave the stored factor's step, divided by its length, in x, and the gates' features in a. Returns the length."""
    factors, first, which = nets.factors, system.first_lam, work.lane[lane].factor
    z, r, g, b = work.values[lane], work.r[lane], work.conditions[lane], newton.step
    features, rows, of_lam = own.a[lane], nets.kept[first:], b[first:]
    for i in range(first):
        b[i] = -r[i]
    for i in range(len(of_lam)):
        of_lam[i] = 0.0
    for i in range(len(rows)):
        free, held = factors.on_lam[which, i] * z[rows[i]], -factors.on_g[which, i] * g[rows[i]]
        b[rows[i]] = min(free, held)
        features[i] = (held < free) - factors.activity[which, i]
    substitute_at(matrix.pattern, newton.factor, factors.addresses[which], b)
    step = work.spare[: len(nets.kept)]
    take_kept(system, nets.kept, b, step, 1.0)
    length = math.sqrt(dot(step, step)) + 1e-30
    x, inverse = own.x[lane], 1 / length
    for i in range(len(step)):
        x[i] = step[i] * inverse
    if nets.gated_layers:
        features[len(rows)], offset = 0.1 * math.log(length), features[len(rows) + 1 :]
        write_parameters(nets, z[system.nz :], offset)
        for i in range(len(nets.p_center)):
            offset[i] -= factors.centers[which, i]
    return length


@kernel
def factor_step(
    system: System, nets: Networks, matrix: Matrix, work: Work, own: NetworkWork, newton: NewtonWork, lanes: Indices
) -> None:
    """Add α γ times the corrected step of its stored factor to z of each lane."""
    for lane in lanes:
        work.lane[lane].length = _precondition(system, nets, matrix, work, own, newton, lane)
    if nets.gated_layers:
        gates, spare = perceptron(nets.step, own, lanes)
        _apply_gated_layers(nets, own, gates, spare, lanes)
    for lane in lanes:
        state = work.lane[lane]
        add_to_z(system, nets.kept, work.values[lane], own.x[lane], state.alpha * nets.gamma * state.length)
