"""The printer and the verifier of graphs."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kfjax._compiler import pipeline
from kfjax._compiler.graph.flow import Flow
from kfjax._compiler.graph.printer import show
from kfjax._compiler.graph.verifier import InvalidGraphError, verify
from kfjax._compiler.program import Program, Spec
from kfjax._compiler.targets.cpu import compilation

SCALAR, SERIES = Spec((), np.float32), Spec((20,), np.float32)


def plan():
    def decay(rate, z):
        return [lax.scan(lambda x, z: (jnp.exp(rate) * x + z, None), np.float32(0), z)[0]]

    program = Program(decay, [SCALAR, SERIES], [SCALAR], 1)
    return pipeline.make_plans(program, (False, True), (False,), compilation._TARGET)[0]


def test_a_printed_graph_shows_what_is_shared_and_what_has_left_the_loop():
    assert show(plan()).splitlines() == [
        "inputs %0: float32, %1: float32[20]*",
        "%3: float32 = exp %0",
        "%7 = loop, 20 steps",
        "    %4: float32* = carry from 0.0",
        "    %2: float32* = %1[step]",
        "    %5: float32* = mul %3, %4",
        "    %6: float32* = add %2, %5",
        "    next %4 = %6",
        "%8: float32* = final %4 of %7",
        "return %8",
    ]


def test_the_graph_is_printed_after_each_pass(monkeypatch, capsys):
    monkeypatch.setenv("KFJAX_DEBUG", "print")
    plan()
    assert capsys.readouterr().err.count("return %") == len(pipeline.PASSES)


@pytest.mark.parametrize(
    ("field", "value", "problem"),
    [("varies", False, "shared"), ("order", -1, "before an operand"), ("dtype", bool, "its type")],
)
def test_the_verifier_finds_a_broken_invariant(field, value, problem):
    broken = plan()
    verify(broken, "at first")
    (ends,) = Flow(broken.outputs).loops[0].detail.carry.values()
    setattr(ends.following, field, value)
    with pytest.raises(InvalidGraphError, match=f"now, .*{problem}"):
        verify(broken, "now")
