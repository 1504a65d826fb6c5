import pandapower as pp
import pytest


@pytest.fixture
def net():
    """A made-up net with each kind of element that pandapower's optimal power flow knows."""
    net = pp.create_empty_network(name="made up")
    limits = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
    a, b, c, d = (pp.create_bus(net, 110, name=name, index=3 * k, **limits) for k, name in enumerate("ABCD"))
    e, f, g = (pp.create_bus(net, kv, name=name, **limits) for kv, name in ((20, "E"), (20, "F"), (10, "G")))
    h = pp.create_bus(net, 20, name="H", **limits)
    pp.create_bus(net, 110, name="dead", in_service=False, **limits)
    for start, end, most in ((a, b, 30), (b, c, 100), (a, c, 100), (c, d, 100), (b, d, 100), (a, d, 100)):
        pp.create_line(net, start, end, 20, "149-AL1/24-ST1A 110.0", max_loading_percent=most)
    pp.create_switch(net, d, 5, "l", closed=False)
    pp.create_switch(net, e, f, "b")
    pp.create_transformer(net, c, e, "40 MVA 110/20 kV", tap_pos=-1, max_loading_percent=100)
    pp.create_transformer3w(net, d, h, g, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    net.trafo.shift_degree = 0.0
    pp.create_impedance(net, a, d, 0.02, 0.3, 100, rtf_pu=0.03, xtf_pu=0.32)
    pp.create_shunt(net, b, -3)
    pp.create_ward(net, c, 1, 0.5, 1, 0.2)

    def flexible(least, most):
        return {"min_p_mw": least, "max_p_mw": most, "min_q_mvar": -8, "max_q_mvar": 8, "controllable": True}

    pp.create_ext_grid(net, a, 1.02)
    pp.create_gen(net, d, 10, name="gas", **flexible(0, 60))
    pp.create_sgen(net, f, 5, name="wind", **flexible(0, 8))
    pp.create_sgen(net, g, 2, name="roofs", controllable=False)
    pp.create_storage(net, e, 0, 10, **flexible(-3, 3))
    for bus, power, name in ((b, 45, "town"), (f, 20, "works"), (g, 10, "farms"), (h, 8, "port")):
        pp.create_load(net, bus, power, power / 5, name=name, controllable=False)
    pp.create_load(net, c, 3, name="pump", **flexible(0, 6))
    reactive = {f"{side}_q_{end}_mvar": q for side, q in (("min", -2), ("max", 2)) for end in ("from", "to")}
    pp.create_dcline(net, a, b, 5, 2, 0.1, 1, 1, max_p_mw=6, **reactive)
    for table, index, price in (
        ("ext_grid", 0, 20),
        ("gen", 0, 45),
        ("sgen", 0, 1),
        ("load", 4, -70),
        ("storage", 0, -10),
    ):
        pp.create_poly_cost(net, index, table, price)
    return net
