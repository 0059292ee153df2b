import numpy as np
import pulser
import pytest
import torch

import pennylane_pulser_diff as ppd
from tests.helpers import leaf


def test_a_register_keeps_the_order_of_its_ids():
    register = pulser.Register3D({"b": (0, 0, 9), "a": (-7, 1, 0)})
    assert ppd.Atoms(register).positions.tolist() == [[0, 0, 9], [-7, 1, 0]]


def test_a_register_of_tensors_keeps_its_gradients():
    place = leaf([5.0, 1.0])
    ppd.Atoms(pulser.Register({"a": (0, 0), "b": place})).positions.square().sum().backward()
    assert place.grad.tolist() == [10, 2]


def test_nested_lists_keep_double_precision_beside_a_single_precision_scalar():
    x = leaf(7.0, torch.float32)
    positions = ppd.Atoms([[0.1, 0], [x, 0]]).positions
    assert positions[0, 0].item() == 0.1
    positions.sum().backward()
    assert x.grad == 1


def test_a_batched_scalar_in_nested_lists_makes_a_batch_of_registers():
    x = torch.tensor([6.0, 7.0])
    assert ppd.Atoms([[0, 0], [x, 1]]).positions.tolist() == [[[0, 0], [6, 1]], [[0, 0], [7, 1]]]
    assert ppd.Atoms([[-x, x], [x, x]]).positions[1].tolist() == [[-7, 7], [7, 7]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [5, 0], [0, 0]],), r"atoms 0 and 2 coincide at \[0, 0\]"),
        (([[[0, 0], [5, 0]], [[1, 1], [1, 1]]],), "atoms 0 and 1 coincide.*member 1"),
        (([[0, np.nan]],), r"positions must be finite.*index \(0, 1\)"),
        (([0, 5, 10],), r"positions must be a table.*\(3,\)"),
        (([[0, 1, 2, 3]],), r"\(N, 2\) or \(N, 3\)"),
        (([[0, 0], [5, 0, 0]],), "one shape"),
        (([[0, 0], [leaf(5.0), 0, 0]],), "one shape"),
        (([[0, 0]], "AnalogDevice"), "hardware must be a Pulser device"),
        (([[0, 0], [5, 0]], pulser.MockDevice, [0]), "wires must be 2 distinct"),
        (([[0, 0], [5, 0]], pulser.MockDevice, "aa"), "wires must be 2 distinct"),
        ((pulser.register.TriangularLatticeLayout(9, 5).make_mappable_register(2),), "mappable"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        ppd.Atoms(*arguments)
