"""The main list of smooth problems in float32, with JAX's x64 mode off."""

import jax.numpy as jnp

from benchmarks import judge, peers, race
from benchmarks.options import Options
from benchmarks.problems import PROBLEMS, Case, gradient_norm

NOTES = (
    "Float32, until |∇f| is within the largest of the float64 tolerance, 1e-4·min(1, |∇f(x0)|) and "
    f"1e-5·|∇f(x0)|, or {peers.MAX_STEPS} steps. The last is about 100 roundings of the first "
    f"gradient. SciPy keeps its own vectors in float64. {judge.RULES}"
)


def _loosen(case: Case) -> Case:
    start = float(gradient_norm(case.fun, case.x0, case.args))
    return case._replace(tol=max(case.tol, 1e-4 * min(1, start), 1e-5 * start))


def run(options: Options) -> None:
    cases = map(_loosen, options.build(PROBLEMS, jnp.float32))
    race.run(options, "float32", NOTES, cases)
