"""Each call sees the user's functions as they are then, and new numbers compile nothing."""

import dataclasses
import gc
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import compilations
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose

import jaxspec

X = np.zeros(2)
ONES = np.ones(2)
WEIGHT = 1.0


@dataclasses.dataclass(eq=False)
class Model:
    """Its Hessian is `weight` times the identity, and its minimiser is `target`."""

    weight: float
    target: np.ndarray

    def loss(self, x):
        return bowl(x, self.weight, self.target)


def bowl(x, weight, target):
    return weight * jnp.sum((x - target) ** 2) / 2


def minimiser(fun, *args, **options):
    return jaxspec.minimize(fun, X, args, rank=0, **options).params


def curvature(fun, *args, **options):
    return jaxspec.hessian_spectrum(fun, X, args, **options)[0]


def one_step(fun):
    solver = jaxspec.spectral_gd(fun, 0, damping=1.0)
    return solver.update(solver.init(X), X)[0]


def preconditioned(fun):
    tx = jaxspec.scale_by_spectral(2, 1.0)
    return tx.update(ONES, tx.init(X), X, value_fn=fun)[0]


ENTRY_POINTS = {
    "minimize": (minimiser, lambda w, t: t),
    "update": (one_step, lambda w, t: w * t),
    "optax": (preconditioned, lambda w, t: 1 / (w + 1)),
    "top_eigenpairs": (lambda f: jaxspec.top_eigenpairs(f, X, 1).values, lambda w, t: w),
    "hessian_spectrum": (curvature, lambda w, t: w),
    "grade": (lambda f: jaxspec.grade(lambda x: f(x) - x @ x, X), lambda w, t: 2 * (w > 2)),
    "density": (lambda f: jaxspec.spectral_density(f, X).nodes, lambda w, t: w),
    "batches": (
        lambda f: curvature(lambda x, a: a.mean() * f(x), batches=[(ONES,), (np.full(3, 6.0),)]),
        lambda w, t: 4 * w,
    ),
}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_entry_point_sees_a_change_without_compiling_and_keeps_nothing(name):
    (run, expected), model = ENTRY_POINTS[name], Model(1.0, np.array([1.0, 2.0]))
    first, references = run(model.loss), [weakref.ref(model), weakref.ref(model.target)]
    model.weight = 3.0
    model.target += 1
    with compilations() as compiled:
        second = run(model.loss)
    assert not compiled
    assert_allclose(first, expected(1, np.array([1, 2])))
    assert_allclose(second, expected(3, np.array([2, 3])))
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_args_closures_globals_and_inner_jits_are_read_at_each_call(monkeypatch):
    model, weight = Model(1.0, X), 1.0
    ways = [
        lambda: curvature(lambda x, model: model.loss(x), model),
        lambda: curvature(closure),
        lambda: curvature(of_global),
        lambda: curvature(lambda x: bowl(x, np.float64(weight), X)),
        lambda: curvature(lambda x: jax.jit(lambda x: (weight * ONES) @ x**2 / 2)(x)),
        lambda: curvature(jax.tree_util.Partial(lambda w, x: bowl(x, w, X), weight)),
        lambda: curvature(jnp.sum, hvp=product),
    ]

    def closure(x):
        return bowl(x, weight, X)

    def of_global(x):
        return bowl(x, WEIGHT, X)

    def product(x, v):
        return weight * v

    assert_allclose([way() for way in ways], 1)
    model.weight = weight = 5.0
    monkeypatch.setitem(globals(), "WEIGHT", weight)
    with compilations() as compiled:
        assert_allclose([way() for way in ways], 5)
    assert not compiled


def test_closed_over_arrays_and_args_are_not_kept():
    def run(closed, passed):
        return curvature(lambda x, a: jnp.sum(jax.nn.relu(closed * x + a) ** 2) / 2, passed)

    arrays = [jnp.full(2, 3.0), jnp.ones(2)]
    references = list(map(weakref.ref, arrays))
    assert_allclose(run(*arrays), 9)
    del arrays
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_what_is_part_of_the_program_is_not_stale_either():
    def inner(weights):
        def fun(x):
            term = jax.jit(lambda x: weights @ x**2 / 2)
            return jax.lax.fori_loop(0, 1, lambda _, total: total + term(x), 0.0)

        return fun

    weights = np.ones(2)
    assert_allclose(curvature(inner(weights)), 1)
    weights *= 2
    assert_allclose(curvature(inner(weights)), 2)
    # An input that is placed on a device has the first program lowered again, from its old trace.
    placed = jax.device_put(X, jax.devices()[0])
    assert_allclose(jaxspec.hessian_spectrum(inner(np.ones(2)), placed), 1)
    for power in (2, 3):
        assert_allclose(curvature(lambda x, n: jnp.sum((x + 1) ** n), power), power * (power - 1))


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize(
    "way", ["closure", "relu", "inner jit", "loop", "scalar", "rule", "callback", "vmap", "args"]
)
def test_float32_mode_sees_an_array_changed_in_place(way, no_collector):
    # JAX reuses its conversion of such an array for as long as anything holds it.
    weights = np.ones(() if way == "scalar" else 2)
    fun, *args = {
        "scalar": [lambda x: jax.lax.map(lambda x: x**2 * weights / 2, x).sum()],
        "vmap": [with_vjp(Model(weights, X))],
        "closure": [lambda x: x**2 @ weights / 2],
        "relu": [lambda x: jax.nn.relu(x + 1) ** 2 @ weights / 2],
        "callback": [lambda x: x**2 @ weights / on_host(lambda x: x + 2, np.float32(0), 0.0)],
        "inner jit": [lambda x: jax.jit(lambda x: x**2 @ weights / 2)(x)],
        "loop": [lambda x: jax.lax.map(jax.jit(lambda x: x**2 @ weights / 2), x[None])[0]],
        "rule": [with_vjp(Model(weights, X))],
        "args": [lambda x, weights: x**2 @ weights / 2, weights],
    }[way]
    with jax.enable_x64(False):
        holder = jax.make_jaxpr(lambda: jnp.sin(weights))() if args else None
        for expected in (1, 2, 4):
            if way == "vmap":
                value = jax.vmap(lambda x: jaxspec.hessian_spectrum(fun, x))(X[None])[0, 0]
            else:
                value = curvature(fun, *args)
            assert value.dtype == np.float32 and value == expected
            weights *= 2
    del holder


def test_a_custom_prox_and_aux_are_read_at_each_call():
    model = Model(1.0, np.array([3.0, -3.0]))
    term = jaxspec.prox.custom(lambda x, step: jnp.clip(x, -model.weight, model.weight))

    def fun(x):
        return bowl(x, 1.0, model.target), (model.weight * x, f"{model.weight}", 1)

    solver = jaxspec.spectral_gd(fun, 0, damping=1.0, prox=term, has_aux=True)
    for model.weight in (1.0, 2.0):
        with compilations() as compiled:
            result = jaxspec.solve(solver, X)
        assert_allclose(result.params, [model.weight, -model.weight])
        assert_allclose(result.aux[0], [model.weight**2, -(model.weight**2)])
        assert result.aux[1] == f"{model.weight}" and result.aux[2].shape == ()
    assert not compiled


def test_a_schedule_is_read_at_each_call():
    model = Model(1.0, X)
    tx = jaxspec.scale_by_spectral(0, lambda count: model.weight)
    for model.weight in (1.0, 4.0):
        assert_allclose(tx.update(ONES, tx.init(X), X)[0], 1 / model.weight)


def with_jvp(model):
    square = jax.custom_jvp(lambda x: x @ x / 2)
    square.defjvps(lambda tangent, _, x: model.weight * x @ tangent)
    return square


def with_vjp(model):
    square = jax.custom_vjp(lambda x: x @ x / 2)
    square.defvjp(lambda x: (square(x), x), lambda x, bar: (bar * x * model.weight,))
    return square


def with_second_rule(model):
    slope = jax.custom_jvp(lambda x: x)
    slope.defjvps(lambda tangent, _, x: model.weight * tangent)
    square = jax.custom_jvp(lambda x: x @ x / 2)
    square.defjvps(lambda tangent, _, x: slope(x) @ tangent)
    return square


def with_rule_over_a_local(model):
    def fun(x):
        return with_vjp(Model(model.weight * jnp.cos(0.0), X))(x)

    return fun


def on_host(function, like, *args):
    return jax.pure_callback(function, like, *args, vmap_method="sequential")


def with_callbacks(model):
    def value(x):
        return model.weight * np.asarray(x) @ np.asarray(x) / 2

    def backward(x, bar):
        return (bar * on_host(lambda x: model.weight * np.asarray(x), X, x),)

    square = jax.custom_vjp(lambda x: on_host(value, X[0], x))
    square.defvjp(lambda x: (square(x), x), backward)
    return square


def with_a_callback_over_a_local(model):
    def backward(x, bar):
        weight = model.weight
        return (bar * on_host(lambda x: weight * np.asarray(x), X, x),)

    square = jax.custom_vjp(lambda x: x @ x / 2)
    square.defvjp(lambda x: (square(x), x), backward)
    return square


def with_a_rule_for_the_first_input(model):
    both = jax.custom_vjp(lambda x, y: x @ x / 2 + y)
    both.defvjp(lambda x, y: (both(x, y), x), lambda x, bar: (bar * x * model.weight, bar))
    return lambda x: both(x, 1.0)


def with_symbolic_zeros(model):
    both = jax.custom_jvp(lambda x, y: x @ x / 2)

    def rule(primals, tangents):
        alone = isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
        return both(*primals), (model.weight if alone else 0.0) * primals[0] @ tangents[0]

    both.defjvp(rule, symbolic_zeros=True)
    return lambda x: both(x, 1.0)


def with_a_rule_like_the_first(model):
    """Its gradient's rule has the name, the code and the body of a harmless one in its value."""

    def identity(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvps(lambda tangent, _, x: slope() * tangent)
        return function

    square = jax.custom_jvp(lambda x: x @ x / 2)
    square.defjvps(lambda tangent, _, x: identity(lambda: model.weight)(x) @ tangent)
    return lambda x: square(identity(lambda: 1.0)(x))


def with_a_primitive(model):
    """An operation of the user's own, which reads its parameter only when it is lowered."""
    read = Primitive("read")
    read.def_abstract_eval(lambda model: jax.typeof(X[0]))
    mlir.register_lowering(read, mlir.lower_fun(lambda model: np.float64(model.weight), False))
    return lambda x: read.bind(model=model) * x @ x / 2


def in_a_loop(model):
    return lambda x: jax.lax.map(lambda x: model.loss(x), x[None])[0]


def in_a_checkpoint(model):
    return lambda x: jax.checkpoint(lambda x: model.loss(x))(x)


def as_a_count(model):
    return lambda x: sum(x @ x / 2 for _ in range(int(model.weight)))


# Each makes a function whose Hessian is the model's weight.
READERS = [
    in_a_loop,
    in_a_checkpoint,
    as_a_count,
    with_jvp,
    with_vjp,
    with_second_rule,
    with_rule_over_a_local,
    with_a_rule_for_the_first_input,
    with_symbolic_zeros,
    with_a_rule_like_the_first,
    with_callbacks,
    with_a_callback_over_a_local,
    with_a_primitive,
]


@pytest.mark.parametrize("make", READERS)
def test_a_change_is_seen_wherever_it_is_read(make):
    model = Model(2.0, X)
    fun = make(model)
    assert_allclose(curvature(fun), 2)
    model.weight = 3.0
    assert_allclose(curvature(fun), 3)
    # This one looks as the first did, whose code now reads 3.
    lanes = jax.vmap(lambda x: jaxspec.hessian_spectrum(make(Model(2.0, X)), x))
    assert_allclose(lanes(X[None]), 2)


@pytest.mark.parametrize("make", [with_jvp, with_vjp, with_second_rule])
def test_a_rule_that_has_not_changed_compiles_nothing(make):
    curvature(make(Model(2.0, X)))
    with compilations() as compiled:
        assert_allclose(curvature(make(Model(2.0, X))), 2)
    assert not compiled


def read_weight():
    return np.float64(WEIGHT)


def test_a_callback_at_the_top_of_a_module_compiles_once_and_is_still_called(monkeypatch):
    def fun(x):
        return on_host(read_weight, X[0]) * x @ x / 2

    assert_allclose(curvature(fun), 1)
    monkeypatch.setitem(globals(), "WEIGHT", 5.0)
    with compilations() as compiled:
        assert_allclose(curvature(fun), 5)
    assert not compiled


def test_callbacks_that_look_alike_are_told_apart():
    def both(first, second):
        def fun(x):
            return (on_host(first, X[0], 0.0) + 10 * on_host(second, X[0], 0.0)) * x @ x / 2

        return curvature(fun)

    def total(mask):
        data = np.ma.array([1.0, 2.0], mask=mask)
        return lambda _: data.sum()

    assert_allclose(both(total([True, False]), total([False, True])), 12)
    assert_allclose(both(total([False, True]), total([True, False])), 21)


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, t: jnp.sum(jax.nn.relu(x + t) ** 2 + jax.vmap(jax.nn.softplus)(t * x)),
        lambda x, t: jnp.sum(jax.scipy.stats.norm.logcdf(t * x)),
        lambda x, t: jnp.sum(odeint(lambda y, _, rate: -rate * y, t * ONES, np.arange(2.0), x)),
    ],
    ids=["activations", "static argument", "odeint"],
)
def test_jaxs_own_rules_do_not_compile_again(fun):
    def slope(t):
        return jaxspec.spectral_gd(lambda x, t: fun(x, t), 0).init(ONES, t).point.gradient

    slope(1.0)
    with compilations() as compiled:
        found = slope(2.0)
    assert not compiled
    assert_allclose(found, jax.jit(jax.grad(fun))(ONES, 2.0))


@pytest.mark.parametrize("transform", [jax.vmap, jax.jacrev])
def test_a_logistic_loss_compiles_once_under_an_eager_transformation(transform):
    def solution(share, weight):
        def loss(x):
            return jnp.sum(weight * jax.nn.softplus(x) - share * x) + jax.nn.relu(x[0] - 9)

        return minimiser(loss, tol=1e-10)[0]

    shares = np.array([0.25, 0.5]) if transform is jax.vmap else 0.25
    transform(lambda share: solution(share, 1.0))(shares)
    with compilations() as compiled:
        found = transform(lambda share: solution(share, 2.0))(shares)
    assert not compiled
    logit, slope = np.log(shares / (2 - shares)), 1 / shares + 1 / (2 - shares)
    assert_allclose(found, logit if transform is jax.vmap else slope)


def test_a_solve_with_a_callback_may_close_over_the_lanes():
    def solution(target):
        square = with_callbacks(Model(2.0, X))
        return minimiser(lambda x: square(x) - target * x.sum(), tol=1e-9)[0]

    assert_allclose(jax.vmap(solution)(np.array([2.0, 6.0])), [1, 3])


def test_threads_reach_their_own_callbacks():
    weights = [2.0, 3.0, 4.0, 5.0]
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(lambda weight: curvature(with_callbacks(Model(weight, X))), weights)
    assert_allclose(list(found), weights)


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_a_derivative_runs_the_rules_of_its_own_call(make):
    def slope(model, argnum):
        square = make(model)
        solver = jaxspec.spectral_gd(lambda x, s, t: bowl(x, 1.0, square(s) + square(t)), 0)
        return jax.grad(lambda *data: -solver.init(X, *data).point.gradient[0], argnum)(ONES, ONES)

    model = Model(2.0, X)
    for model.weight in (2.0, 3.0):
        assert_allclose(slope(model, 0), model.weight)
    # This looks like the first call, whose rule now reads 3, and takes another derivative of it.
    assert_allclose(slope(Model(2.0, X), 1), 2)


def test_derivatives_in_closed_over_values_and_args_reuse_the_loop():
    def solution(t, weight):
        # The minimiser of eˣ − weight · t · x is log(weight · t).
        return minimiser(lambda x, s: jnp.sum(jnp.exp(x) - weight * (t + s) / 2 * x), t)[0]

    second = jax.grad(jax.grad(solution))
    assert_allclose(second(2.0, 1.0), -1 / 4, rtol=1e-6)
    with compilations() as compiled:
        assert_allclose(second(3.0, 2.0), -1 / 9, rtol=1e-6)
    assert not compiled


def test_constants_are_read_under_jaxs_simplified_treatment_of_them():
    script = """if True:
        import jax, jax.numpy as jnp, numpy as np, jaxspec

        for level in (1.0, 2.0):
            first, second = jnp.full(3, level), np.full(3, level)

            def loss(x):
                add = lambda total, _: (total + jnp.sum((x - first - second) ** 2), None)
                return jax.lax.scan(add, 0.0, length=2)[0] + jnp.sum((x - 2 * first) ** 2)

            assert np.allclose(jaxspec.minimize(loss, jnp.zeros(3)).params, 2 * level)
    """
    settings = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600, env=settings)
