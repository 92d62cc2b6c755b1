"""Bad input is refused at once, with the argument's name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec
from jaxspec import minimize, prox, rules, solve, spectral_gd, spectral_lbfgs

X = np.ones(3)


def bowl(x):
    return jnp.sum(x**2)


def state_of(solver, params=X):
    return jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), jax.eval_shape(solver.init, params))


REFUSED = [
    (r"`fun` must return a scalar loss, got shape \(3,\)", lambda: minimize(lambda x: x, X)),
    ("`fun` must return a scalar loss, got NoneType", lambda: minimize(lambda x: None, X)),
    ("`fun` must return a real", lambda: minimize(lambda x: jnp.sum(x).astype(complex), X)),
    ("`fun` must be a function", lambda: minimize(X, bowl)),
    ("set `has_aux=True`", lambda: minimize(lambda x: (bowl(x), x), X)),
    ("must return a pair", lambda: minimize(bowl, X, has_aux=True)),
    ("`rank` must be at least 0", lambda: minimize(bowl, X, rank=-1)),
    ("`rank` must be an integer", lambda: spectral_gd(bowl, 2.5)),
    ("`rank` .* cannot be traced", lambda: jax.jit(lambda r: minimize(bowl, X, rank=r))(2)),
    ("`memory` must be at least 0", lambda: spectral_lbfgs(bowl, memory=-1)),
    ("`chunk_size` must be at least 1", lambda: minimize(bowl, X, chunk_size=0)),
    ("`refresh_every` must be at least 1", lambda: spectral_gd(bowl, refresh_every=0)),
    ("`seed` must be an integer", lambda: spectral_gd(bowl, seed=jax.random.key(0))),
    ("`damping` must be finite and non-negative", lambda: spectral_gd(bowl, damping=-1)),
    ("`damping` must be a scalar", lambda: spectral_gd(bowl, damping=X)),
    ("`damping` .* call it", lambda: spectral_gd(bowl, damping=rules.adaptive)),
    ("`L` must be", lambda: rules.lipschitz(-1, 1)),
    ("`delta` must be", lambda: rules.lipschitz(1, 1, np.nan)),
    ("`L` must be finite and positive", lambda: rules.cubic(0, 1)),
    ("`M` must be", lambda: rules.quasi_self_concordant(-1, 1)),
    ("`tol` must be non-negative", lambda: minimize(bowl, X, tol=-1)),
    ("`max_steps` must be at least 0", lambda: minimize(bowl, X, max_steps=-1)),
    (
        "`max_steps` .* traced",
        lambda: jax.jit(lambda k: minimize(bowl, X, max_steps=k, history=True))(2),
    ),
    ("`args` must be a tuple", lambda: minimize(bowl, X, X)),
    ("`hvp` must be one of", lambda: minimize(bowl, X, hvp="exact")),
    ("`hvp` must return the params' shapes", lambda: minimize(bowl, X, hvp=lambda x, v: v[:2])),
    (r"params\['name'\] is 'a'", lambda: minimize(bowl, {"name": "a"})),
    ("`params` holds no numbers", lambda: minimize(bowl, np.zeros(0))),
    ("`solver` must come from", lambda: solve(bowl, X)),
    ("`prox` must come from", lambda: minimize(bowl, X, prox=prox.nonnegative)),
    ("`strength` must be", lambda: prox.l1({"a": 1, "b": -1})),
    ("`radius` must be", lambda: prox.l2_ball(-1)),
    ("crossed", lambda: prox.box(1, 0)),
    ("crossed", lambda: prox.box({"a": 0, "b": np.array([0, 2])}, 1)),
    ("crossed", lambda: minimize(bowl, X, prox=prox.box([0, 2, 0], np.array([1, 1, 1])))),
    ("`lower` must be", lambda: prox.box(np.nan, 1)),
    ("`upper` of the prox has shapes", lambda: minimize(bowl, X, prox=prox.box(0, np.ones(2)))),
    ("`groups` must hold integer", lambda: prox.group_lasso(1, groups=X)),
    (
        "needs real params",
        lambda: minimize(lambda z: bowl(abs(z)), X + 0j, prox=prox.nonnegative()),
    ),
    ("`prox` needs params", lambda: minimize(bowl, np.float16(X), prox=prox.simplex())),
    ("cubic.* with `prox`", lambda: spectral_gd(bowl, damping=rules.cubic(), prox=prox.l1(1))),
    (
        "`state` was made for other params",
        lambda: minimize(bowl, X, state=state_of(spectral_lbfgs(bowl), X[:2])),
    ),
    (
        "`state` was made for other params",
        lambda: spectral_gd(bowl).update(state_of(spectral_gd(bowl)), np.float32(X)),
    ),
    (
        "`state` was made by another solver",
        lambda: minimize(bowl, X, state=state_of(spectral_gd(bowl))),
    ),
    ("another rank", lambda: spectral_gd(bowl, 2).update(state_of(spectral_gd(bowl, 1)), X)),
    ("order of the arguments", lambda: spectral_gd(bowl).update(X, state_of(spectral_gd(bowl)))),
]


@pytest.mark.parametrize(("message", "call"), REFUSED, ids=[message for message, _ in REFUSED])
def test_is_refused(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_list_of_bounds_may_stand_for_an_array():
    term = prox.box([0, 2, 0], np.array([1, 3, 1]))
    state = jaxspec.spectral_gd(bowl, 0, prox=term).init(5 * X)
    np.testing.assert_array_equal(state.point.x, [1, 3, 1])
