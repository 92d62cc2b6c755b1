"""One long session as users run it: eager calls, in float32, with the compiler's default options.

`test_session.py` runs this in a process of its own.
"""

import mmap
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
from entry_points import ENTRY_POINTS, RUN_ALL, loss, start

import jaxspec

MAPPINGS = Path("/proc/self/maps")
LIMIT = 65_530  # on the memory mappings of a Linux process
# These take options of a call that another entry point covers.
VARIANTS = {"minimize", "minimize-stop", "simplex", "ball", "groups", "least_squares-staged"}
VARIANTS |= {"gauss_newton", "derivative-iterative"}


def mappings():
    return MAPPINGS.read_text().count("\n") if MAPPINGS.exists() else 0


def with_a_callback(centre):
    def on_host(function, like, x):
        return jax.pure_callback(
            lambda x: function(np.asarray(x) - centre), like, x, vmap_method="sequential"
        )

    fun = jax.custom_vjp(lambda x: on_host(lambda x: np.cosh(x).sum(), x[0], x))
    fun.defvjp(lambda x: (fun(x), x), lambda x, bar: (bar * on_host(np.sinh, x, x),))
    return jaxspec.minimize(fun, np.zeros(2)).params


def with_scipy(centre):
    def fun(x):
        return np.cosh(np.asarray(x) - centre).sum()

    return scipy.optimize.minimize(fun, np.zeros(2), method=jaxspec.scipy_method).x


def answers(centre):
    """Yield each call's name, what it found, and what it should have."""
    for name, entry in ENTRY_POINTS.items():
        if RUN_ALL or name not in VARIANTS:
            found = entry.run(loss, start(entry.size, np.float32), centre)
            yield name, found, entry.expected(centre, entry.size + 4)
    for run in (with_a_callback, with_scipy):
        yield run.__name__, run(centre), centre


if __name__ == "__main__":
    # These stand for the session so far. The programs below would take it well over a quarter.
    earlier = [mmap.mmap(-1, 1) for _ in range(12_000 - mappings() if MAPPINGS.exists() else 0)]
    for name, found, expected in answers(0.5):
        print(name, mappings(), flush=True)
        np.testing.assert_allclose(found, expected, atol=1e-3, err_msg=name)
        assert mappings() < LIMIT / 4, name
