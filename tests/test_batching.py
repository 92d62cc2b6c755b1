"""Solves under `vmap`: in groups on a CPU, each lane with its own answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec


def valley(x, stiffness, centre):
    return stiffness * (x[1] - x[0] ** 2) ** 2 + (centre - x[0]) ** 2


def test_a_slow_lane_holds_up_only_its_group():
    calls = []

    def counted(x, stiffness):
        jax.debug.callback(lambda _: calls.append(None), stiffness)
        return valley(x, stiffness, 1.0)

    def fit(stiffness):
        return jaxspec.minimize(counted, np.array([-1.2, 1]), (stiffness,), rank=0, tol=1e-6)

    result = jax.jit(jax.vmap(fit))(np.where(np.arange(101) == 40, 1e6, 1))
    jax.effects_barrier()
    np.testing.assert_allclose(result.params, 1, atol=1e-4)
    assert result.num_grads[40] > 10 * result.num_grads[0]
    # In lockstep, all 101 lanes would be evaluated as often as the slow one.
    assert len(calls) < 30 * result.num_grads[40]


def test_nested_batches_keep_each_lanes_answer_in_its_place():
    def fit(centre, upper):
        box = jaxspec.prox.box(None, jnp.array([upper, np.inf]))
        return jaxspec.minimize(valley, np.zeros(2), (10.0, centre), prox=box, tol=1e-9).params

    centres, uppers = np.linspace(0.2, 2, 23), np.array([0.5, 1.0, 3.0])
    params = jax.jit(jax.vmap(jax.vmap(fit, (0, None)), (None, 0)))(centres, uppers)
    expected = np.minimum(centres, uppers[:, None])
    np.testing.assert_allclose(params, np.stack([expected, expected**2], axis=2), atol=1e-7)


@pytest.mark.parametrize(
    ("lanes", "callback"), [((0,), None), ((3, 0), None), ((0, 3), None), ((3, 0), print)]
)
def test_an_empty_batch_has_an_empty_answer(lanes, callback):
    def fit(centre):
        return jaxspec.minimize(
            lambda x: jnp.sum((x - centre) ** 2), np.zeros(50), tol=1e-6, callback=callback
        ).params

    for _ in lanes:
        fit = jax.vmap(fit)
    for call in (fit, jax.jit(fit)):
        assert call(np.zeros(lanes)).shape == (*lanes, 50)
