"""Hard cases with states and resetting, each of which puts them beside another feature."""

import fpcloak as fp
from fpcloak import State

LINE = fp.Box(bounds=[[0, 1]])
PLAIN = fp.NoCloak()


def binding(on, off, **changes):
    return [State("free", rates={"bound": on}), State("bound", changes, {"free": off}, True)]


def pair(changes, there=3.0, back=2.0):
    return [State("a", rates={"b": there}), State("b", changes, {"a": back})]


def cell(**contents):
    return fp.Disc([0.05, 0.0], 0.25, name="cell", **contents)


CASES = {
    "quick gate": lambda: fp.Case(box=LINE, states=pair({"box.right": "reflecting"}, 1e6, 1e6)),
    "slow gate": lambda: fp.Case(box=LINE, states=pair({"box.right": "reflecting"}, 30.0, 1e-3)),
    "narrow rate": lambda: fp.Case(box=LINE, states=binding("3e4*exp(-((x-0.6)/1e-4)^2)", 1.0)),
    "step in a rate": lambda: fp.Case(box=LINE, states=binding("4+4*tanh((x-0.6)/1e-6)", 1.0)),
    "slow release": lambda: fp.Case(box=LINE, states=binding(2.0, "exp(-12*x)")),
    "binding for ever": lambda: fp.Case(box=LINE, states=binding("3*x", 0.0)),
    "two barriers": lambda: fp.Case(
        box=LINE,
        medium=fp.Medium(potential="12*sin(3*x)^2"),
        states=pair({"medium.potential": "-15*sin(5*x)"}, 0.1, 0.2),
    ),
    "run and tumble": lambda: fp.Case(
        box=LINE, medium=fp.Medium(drift=[60]), states=pair({"medium.drift": [-60]}, 100.0, 100.0)
    ),
    "bound at first": lambda: fp.Case(
        box=LINE,
        source=fp.Source("point", [0.4], state="bound", reset="3*x"),
        states=binding(2.0, 5.0, **{"medium.decay": "x"}),
    ),
    "bead": lambda: fp.Case(
        box=fp.Box(
            bounds=[[0, 2]], symmetry="sphere", diffusivity=3.0, right={"concentration": 2.0}
        ),
        states=pair({"medium.diffusivity": "0.1+x"}, 40.0, 5.0),
    ),
    "gated target": lambda: fp.Case(
        box=fp.Box(bottom="reflecting"),
        regions=[fp.Disc([0.1, -0.1], 0.1, boundary="absorbing", name="target")],
        states=pair({"region.target.boundary": "reflecting"}, 1e4, 3e4),
    ),
    "gated wall": lambda: fp.Case(
        regions=[cell(diffusivity=0.3)], states=pair({"box.bottom": "reflecting"}, 1e6, 1e6)
    ),
    "gated membrane": lambda: fp.Case(
        regions=[cell(diffusivity=0.3)],
        source=fp.Source("region", region="cell"),
        states=pair({"region.cell.membrane": 0.0}),
    ),
    "turned tensors": lambda: fp.Case(
        regions=[fp.Rectangle([0, 0], [0.4, 0.3], diffusivity=[2, 0.7, 1], name="block")],
        states=pair({"region.block.diffusivity": [0.5, -0.3, 1]}, 20.0, 30.0),
        form="stratonovich",
    ),
    "binding spot": lambda: fp.Case(
        cloak=PLAIN, states=binding("4e3*exp(-((x-0.1)^2+y^2)/1e-4)", 2.0), probes={"y": "y^2"}
    ),
    "binding disc": lambda: fp.Case(
        cloak=PLAIN, states=binding("10-10*tanh((sqrt(x^2+y^2)-0.2)/0.01)", 2.0)
    ),
    "closed box": lambda: fp.Case(
        box=fp.Box(bottom="reflecting"),
        regions=[cell(membrane=0.0)],
        source=fp.Source("uniform"),
        states=pair({"medium.potential": "3*y"}),
    ),
    "reset out of a cell": lambda: fp.Case(
        regions=[cell(membrane=0.0)], source=fp.Source("uniform", reset="2+4*y")
    ),
    "bound on a wall": lambda: fp.Case(
        regions=[cell(diffusivity=0.3)],
        source=fp.Source(state="bound"),
        states=binding(3.0, "4+6*x"),
    ),
    "fed film": lambda: fp.Case(
        box=fp.Box(top={"concentration": 2.0}),
        regions=[cell(potential=1.0)],
        states=binding(30.0, 4.0),
    ),
    "cloak on and off": lambda: fp.Case(
        cloak=fp.NonlinearCloak(0.25, 0.35, epsilon=0.05), states=pair({"cloak.epsilon": 0.25})
    ),
    "cloak and a field": lambda: fp.Case(states=binding("5+8*y", "2+x")),
    "trap": lambda: fp.Case(states=binding(1e3, 10.0), form="anti-ito"),
    "reset to a point": lambda: fp.Case(cloak=PLAIN, source=fp.Source("point", [0.1, 0], reset=20)),
    "cylinder": lambda: fp.Case(
        box=fp.Box(bounds=[[0, 1], [0, 1]], symmetry="cylinder", right=2.0),
        source=fp.Source(wall="left", reset=3.0),
        states=binding("5*y", 2.0),
    ),
}
