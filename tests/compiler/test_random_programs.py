"""A small run of `random_programs`, whose command line makes large ones."""

import pytest
from random_programs import WAYS, check


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_random_program_equals_plain_jax(seed):
    assert check(seed, WAYS[seed % len(WAYS)]) == "equal"
