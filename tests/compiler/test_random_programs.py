"""A small run of `random_programs`, whose command line makes large ones."""

import pytest
from built_c import needs_compiler
from random_programs import WAYS, check


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_random_program_equals_plain_jax(seed):
    assert check(seed, WAYS[seed % len(WAYS)]) == "equal"


@needs_compiler
@pytest.mark.parametrize("seed", [100, 101, 103, 104, *range(106, 112)])  # The others take minutes.
@pytest.mark.slow
def test_the_ptx_of_a_random_program_equals_plain_jax(seed):
    assert check(seed, "ptx") == "equal"


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_users_random_program_equals_plain_jax(seed):
    assert check(seed, WAYS[seed % len(WAYS)], own=True).startswith("equal")
