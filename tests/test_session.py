"""A long session gets right answers from the default compiler, and lets go of old programs."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import jaxspec


@pytest.mark.slow
def test_each_public_call_with_the_compilers_defaults_in_a_quarter_of_the_mappings():
    tests = Path(__file__).parent
    path = os.pathsep.join([str(tests.parent), *sys.path])
    environment = {**os.environ, "XLA_FLAGS": "", "PYTHONPATH": path}
    subprocess.run([sys.executable, tests / "session.py"], env=environment, check=True, timeout=900)


def programs():
    return len(get_backend().live_executables())


def test_old_programs_are_freed():
    before = programs()
    for power in range(2, 62):
        jaxspec.spectral_gd(lambda x, n: jnp.sum(x**n), 0).init(np.ones(2), power)
    assert programs() - before < 40


@pytest.mark.slow
def test_those_for_other_numbers_of_lanes_are_freed_too():
    init = jax.vmap(jaxspec.spectral_gd(jnp.sum, 0).init)
    for lanes in range(1, 41):
        init(np.ones((lanes, 2)))
    ours = [each.hlo_modules()[0].name for each in get_backend().live_executables()]
    assert 0 < ours.count("jit__init") < 36


def test_a_program_that_cannot_be_used_again_is_not_kept():
    def run():
        def fun(x):
            return jax.pure_callback(lambda: np.float64(1), np.float64(0)) * x @ x

        jaxspec.spectral_gd(fun, 0).init(np.ones(2))

    run()
    before = programs()
    for _ in range(5):
        run()
    assert programs() <= before
