"""What training found out about a control loop: the units, the move of the start and the route for its warm calls.

A model's arrays for it are ``loop_z_unit`` unless it runs on the networks, and if its move needs them:

- ``loop_shift``: for each entry of z, the entry of the start that predicts it;
- ``loop_p``, ``loop_start`` and ``loop_change``: rows of logged calls, with w at their start, and with their answer
  less their start, shifted if there is a shift, in the solver's units.
"""

from typing import Any

from lisco_core.errors import InvalidInputError
from lisco_core.solving.engine import Engine
from lisco_core.solving.kkt import Kkt
from lisco_core.solving.model import Model, ModelSettings
from lisco_core.solving.routes import INITIAL, is_sound


def loop_engine(kkt: Kkt, model: Model) -> Engine | None:
    """None if the untrained route is the best for warm calls, or nothing is known of them."""
    loop, arrays = model.settings.loop, model.arrays
    if loop is None or not loop.route:
        return None
    _require(kkt, "route", is_sound(loop.route) and loop.route[0] == INITIAL)
    learns = any(stage.kind == "learned" for stage in loop.route)
    _require(kkt, "route", not learns or (loop.networks and model.settings.has_learned_step))
    fields: dict[str, Any] = {"reach": loop.reach}
    if "loop_shift" in arrays:
        shift = model.array("loop_shift")
        _require(kkt, "shift", shift.dtype.kind == "i" and len(shift) == kkt.nz)
        _require(kkt, "shift", 0 <= shift.min() <= shift.max() < kkt.nz)
        fields |= {"shift_count": kkt.nz, "shift": shift}
    if loop.networks:
        return Engine(kkt, model, **fields)
    own = {name: arrays[name] for name in ("p_center", "p_gain", "p_lower", "p_upper")}
    own["z_unit"] = model.array("loop_z_unit")
    if "loop_p" in arrays:
        starts, own["start_p"], own["start_z"] = (model.array(f"loop_{name}", 2) for name in ("start", "p", "change"))
        _require(kkt, "starts", starts.shape == (len(own["start_p"]), kkt.nw))
        fields["answer_starts"] = starts
    settings = ModelSettings(objective_factor=loop.objective_factor)
    return Engine(kkt, Model(settings, Model.plain(kkt).arrays | own), **fields)


def _require(kkt: Kkt, name: str, holds: bool) -> None:
    if not holds:
        raise InvalidInputError(f"The model does not fit the problem {kkt.nlp.name!r}: wrong {name} of its loop.")
