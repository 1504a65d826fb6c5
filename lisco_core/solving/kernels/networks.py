"""The networks, and the starts that they give: the predictor and the nearest stored answer."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lisco_core.arrays import Array, Integers
from lisco_core.solving.kernels.anderson import History
from lisco_core.solving.kernels.dense import Matrices
from lisco_core.solving.kernels.jit import kernel, vector_kernel
from lisco_core.solving.kernels.rounded import Rounded, add_rounded_product
from lisco_core.solving.kernels.state import System, Work
from lisco_core.solving.kernels.tape import Indices
from lisco_core.solving.kernels.vectors import copy, square

f32 = np.float32


class Layers(NamedTuple):
    """A perceptron's layers, one for each row of biases, and then any matrices that have no bias."""

    matrices: Matrices
    biases: NDArray[np.float32]


class Factors(NamedTuple):
    """The stored factors of ``solving.factors``, one row for each. There are none where P is dense."""

    lookup: Layers
    addresses: Integers
    centers: Array  # their parameters, as the networks take them
    activity: Array
    on_lam: Array  # the rows' weights, for λ and g in the user's units
    on_g: Array


class Networks(NamedTuple):
    predictor: Layers
    linear_term: Matrices  # of the predictor
    step: Layers  # after the perceptron come U and V of each gated layer, and then P if it is dense
    factors: Factors
    lookup: Layers  # one layer, whose least output belongs to the nearest stored answer
    stored: NDArray[np.float32]  # those answers, as the predictor would give them
    gated_layers: int  # none in the paper's recipe, where the perceptron's output is the step
    kept: Indices  # the entries of z that the networks see; the other multipliers stay zero
    nominal: Array
    p_center: Array
    p_gain: Array
    p_lower: Array  # the training range
    p_upper: Array
    gamma: float
    clip: float
    least_lam: float  # of a prediction: 0, or −∞


class NetworkWork(NamedTuple):
    a: NDArray[np.float32]
    b: NDArray[np.float32]
    x: NDArray[np.float32]
    rounded: Rounded
    history: History


@vector_kernel
def _gelu(x: NDArray[np.float32]) -> None:
    """x Φ(x), with erf from Abramowitz and Stegun 7.1.28, which needs no exponential."""
    for i in range(len(x)):
        t = min(abs(x[i]) * f32(0.70710678), f32(6))
        s = f32(0.0001520143) + t * (f32(0.0002765672) + t * f32(0.0000430638))
        s = f32(1) + t * (f32(0.0705230784) + t * (f32(0.0422820123) + t * (f32(0.0092705272) + t * s)))
        x[i] = max(x[i], f32(0)) - f32(0.5) * abs(x[i]) / square(square(square(square(s))))


@kernel
def perceptron(layers: Layers, own: NetworkWork, lanes: Indices) -> Any:
    """Run the perceptron on ``own.a``, using ``own.b`` too. Returns the one that holds the result, and the other."""
    x, y = own.a, own.b
    for layer in range(len(layers.biases)):
        width = layers.matrices.outputs[layer]
        for lane in lanes:
            copy(layers.biases[layer], y[lane], width)
        add_rounded_product(layers.matrices, layer, x, y, own.rounded, lanes)
        if layer < len(layers.biases) - 1:
            for lane in lanes:
                _gelu(y[lane][:width])
        x, y = y, x
    return x, y


@kernel
def write_parameters(nets: Networks, p: Array, features: NDArray[np.float32]) -> None:
    for i in range(len(nets.p_center)):
        features[i] = (p[i] - nets.p_center[i]) * nets.p_gain[i]


@kernel
def linear(matrices: Matrices, layer: int, x: Any, y: Any, room: Rounded, lanes: Indices) -> None:
    for lane in lanes:
        target = y[lane]
        for i in range(matrices.outputs[layer]):
            target[i] = 0
    add_rounded_product(matrices, layer, x, y, room, lanes)


@kernel
def predict(system: System, nets: Networks, work: Work, own: NetworkWork, lanes: Indices) -> None:
    """Set z of each lane to the nominal point plus, if there is a predictor, its output."""
    for lane in lanes:
        copy(nets.nominal, work.values[lane], system.nz)
        write_parameters(nets, work.values[lane][system.nz :], own.a[lane])
        copy(own.a[lane], own.x[lane], len(nets.p_center))
    if len(nets.predictor.biases):
        outputs, _ = perceptron(nets.predictor, own, lanes)
        add_rounded_product(nets.linear_term, 0, own.x, outputs, own.rounded, lanes)
        for lane in lanes:
            z = work.values[lane]
            add_to_z(system, nets.kept, z, outputs[lane], 1.0)
            lams = z[system.first_lam : system.nz]
            for i in range(len(lams)):
                lams[i] = max(lams[i], nets.least_lam) + 0.0  # without the sum, this becomes a slow masked store


@kernel
def nearest(lookup: Layers, nets: Networks, p: Array, own: NetworkWork, lanes: Indices, skip: int) -> int:
    """For the one lane in ``lanes``: the index of the nearest point of ``lookup``, after ``skip`` nearer ones."""
    write_parameters(nets, p, own.a[lanes[0]])
    distances, best = perceptron(lookup, own, lanes)[0][lanes[0]], 0
    for _ in range(skip + 1):
        least = f32(np.inf)
        for i in range(lookup.matrices.outputs[0]):
            if distances[i] < least:
                best, least = i, distances[i]
        distances[best] = np.inf
    return best


@kernel
def recall(system: System, nets: Networks, work: Work, own: NetworkWork, lanes: Indices, skip: int) -> None:
    """Set z of each lane to the stored answer with the nearest parameters."""
    for k in range(len(lanes)):
        z = work.values[lanes[k]]
        copy(nets.nominal, z, system.nz)
        if len(nets.stored):
            chosen = nearest(nets.lookup, nets, z[system.nz :], own, lanes[k : k + 1], skip)
            add_to_z(system, nets.kept, z, nets.stored[chosen], 1.0)


@kernel
def add_to_z(system: System, kept: Indices, z: Array, step: NDArray[np.float32], length: float) -> None:
    """Only multipliers of inequalities are ever left out, so the rest needs no indices."""
    unit, first = system.z_unit, system.first_lam
    for i in range(first):
        z[i] += length * unit[i] * step[i]
    places, of_lam = kept[first:], step[first:]
    for i in range(len(places)):
        z[places[i]] += length * unit[places[i]] * of_lam[i]


@kernel
def take_kept(system: System, kept: Indices, whole: Array, part: Any, factor: float) -> None:
    first = system.first_lam
    for i in range(first):
        part[i] = whole[i] * factor
    places, of_lam = kept[first:], part[first:]
    for i in range(len(places)):
        of_lam[i] = whole[places[i]] * factor
