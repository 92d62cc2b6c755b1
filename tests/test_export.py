"""Every entry point lowers for accelerators, and asks them for full precision."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec
from jaxspec import optimizers, prox, rules


def loss(params, centre):
    """Without a matrix product, so that every one in the program is the library's."""
    return sum(jnp.sum(jnp.cosh(leaf - centre)) for leaf in params)


def one_update(tx):
    def run(params, centre):
        value, grad = jax.value_and_grad(loss)(params, centre)
        extras = {"value": value, "grad": grad, "value_fn": loss, "centre": centre}
        return tx.update(grad, tx.init(params), params, **extras)[0]

    return run


def one_step(solver):
    return lambda params, centre: solver.update(solver.init(params, centre), params, centre)[0]


def derivative(size, **options):
    def run(params, centre):
        start = [jnp.resize(params[1], size)]
        return jax.grad(lambda c: jaxspec.minimize(loss, start, (c,), **options).params[0][0])(
            centre
        )

    return run


ENTRY_POINTS = {
    "minimize": lambda p, c: jaxspec.minimize(loss, p, (c,), history=True).params,
    "minimize-prox": lambda p, c: jaxspec.minimize(loss, p, (c,), prox=prox.simplex()).params,
    "solve": lambda p, c: (
        jaxspec.solve(jaxspec.spectral_gd(loss, damping=rules.cubic()), p, (c,)).params
    ),
    "spectral_gd": one_step(jaxspec.spectral_gd(loss, prox=prox.group_lasso(0.1))),
    "spectral_lbfgs": one_step(jaxspec.spectral_lbfgs(loss)),
    "derivative-dense": derivative(5, rank=0),
    "derivative-iterative": derivative(300, rank=0, prox=prox.l1(0.1)),
    "scale_by_spectral": one_update(jaxspec.scale_by_spectral()),
    "sgd": one_update(optimizers.sgd(0.1)),
    "lbfgs": one_update(optimizers.lbfgs()),
    "top_eigenpairs": lambda p, c: jaxspec.top_eigenpairs(loss, p, 3, (c,)).values,
    "bottom_eigenpairs": lambda p, c: jaxspec.bottom_eigenpairs(loss, p, 3, (c,)).values,
    "covariance": lambda p, c: jaxspec.covariance(loss, p, (c,)).matrix,
    "inverse_hessian_product": lambda p, c: jaxspec.inverse_hessian_product(loss, p, p, (c,)),
    "escape_saddles": lambda p, c: (
        jaxspec.minimize(loss, p, (c,), tol=1e-3, prox=prox.l1(0.1), escape_saddles=True).params
    ),
    "hessian_spectrum": lambda p, c: jaxspec.hessian_spectrum(loss, p, (c,)),
    "spectral_density": lambda p, c: jaxspec.spectral_density(loss, p, (c,)).nodes,
    "grade": lambda p, c: jaxspec.grade(loss, p, (c,)),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_lowers_for_cuda_and_tpu(name):
    params = [np.zeros((20, 8), np.float32), np.zeros(8, np.float32)]
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(ENTRY_POINTS[name]), platforms=["cuda", "tpu"])
        text = export(params, np.float32(0.5)).mlir_module()
    assert "lapack" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert [line for line in products if "HIGHEST" not in line] == []
