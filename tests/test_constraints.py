"""General constraints, against closed forms and SciPy's SLSQP."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import assert_identical, compilations, flat, quadratic, quadratic_data
from numpy.testing import assert_allclose

import jaxspec
from jaxspec import Constraint, Status, prox

INF = np.inf


def hs71(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


HS71 = {
    "x0": np.array([1.0, 5, 5, 1]),
    "prox": prox.box(1, 5),
    "constraints": [Constraint(jnp.prod, 25), Constraint(lambda x: x @ x, 40, 40)],
}


def test_hock_and_schittkowskis_problem_71_has_its_published_answer():
    result = jaxspec.minimize(hs71, **HS71)
    assert result.success and result.violation <= 1e-8
    assert_allclose(result.params, [1, 4.7429996, 3.8211500, 1.3794083], rtol=1e-6)
    assert_allclose([result.value, *result.multipliers], [17.0140173, -0.5522937, 0.1614686], 1e-6)
    assert "violation" in repr(result) and "multipliers" in repr(result)
    with compilations() as names:
        other = [Constraint(jnp.prod, 26.0), Constraint(lambda x: x @ x, 41, 41)]
        again = jaxspec.minimize(hs71, **HS71 | {"constraints": other})
    assert names == [] and again.params @ again.params == pytest.approx(41)


def test_a_resumed_run_equals_an_unbroken_one_and_a_warm_start_follows_its_bounds():
    whole, short = (jaxspec.minimize(hs71, **HS71, max_steps=steps) for steps in (20, 8))
    assert short.status == Status.MAX_STEPS and "not be feasible yet" in short.message
    resume = functools.partial(jaxspec.minimize, hs71, prox=HS71["prox"])
    rest = resume(short.params, constraints=HS71["constraints"], state=short.state, max_steps=12)
    assert_identical(*((each.params, each.multipliers) for each in (rest, whole)))

    done = jaxspec.minimize(hs71, **HS71)
    for radius, status in [(40.5, Status.CONVERGED), (101.0, Status.INFEASIBLE)]:
        other = [Constraint(jnp.prod, 25), Constraint(lambda x: x @ x, radius, radius)]
        moved = resume(done.params, constraints=other, state=done.state)
        assert moved.status == status
        assert moved.params @ moved.params == pytest.approx(min(radius, 100))


def test_a_run_may_be_resumed_any_number_of_times_and_then_follow_a_wider_box():
    result, limits = jaxspec.minimize(hs71, **HS71), HS71["constraints"]
    for lower in [1] * 20 + [0.9]:
        options = {"prox": prox.box(lower, 5), "constraints": limits, "state": result.state}
        result = jaxspec.minimize(hs71, result.params, **options)
        assert result.success and result.params[0] == lower and result.violation <= 1e-8


def test_init_and_update_take_the_same_steps_and_say_when_they_are_done():
    init, update = jaxspec.spectral_lbfgs(hs71, prox=HS71["prox"], constraints=HS71["constraints"])
    x, state, result = HS71["x0"], init(HS71["x0"]), jaxspec.minimize(hs71, **HS71)
    assert state.violation == 12 and not state.settled
    for count in range(1, int(result.num_steps) + 4):
        x, state = update(state, x)
        assert count > 10 or state.tally.count == count
    assert state.settled and abs(state.tally.count - result.num_steps) <= 3
    assert_allclose([*x, *state.multipliers], [*result.params, *result.multipliers], rtol=1e-6)
    assert_identical(update(state, x), (x, state))
    assert not update(state, x + 0.5)[1].settled


# One program serves a family: a quadratic, under four constraints with the data
# lower <= curvature |x|^2 + rows x <= upper.
def family_objective(x, matrix, linear, curvatures, rows):
    return quadratic(x, matrix, linear)


def family_constraint(x, matrix, linear, curvatures, rows):
    return curvatures * (x @ x) + rows @ x


@jax.jit
@jax.vmap
def solve_family(x0, lower, upper, *args):
    limit = Constraint(family_constraint, lower, upper)
    return jaxspec.minimize(family_objective, x0, args, constraints=limit, max_steps=400)


LANES = 32


def solve_lanes(lanes, dtype=np.float64):
    lanes = [lanes[i % len(lanes)] for i in range(LANES)]
    return jax.device_get(solve_family(*(np.array(x, dtype) for x in zip(*lanes, strict=True))))


def convex(seed):
    """An equality, a two-sided plane, a ball, and a copy of one of them. The start is far off."""
    rng = np.random.default_rng(seed)
    rows, curvatures, inside = rng.normal(size=(4, 5)), np.array([0, 0, 1.0, 0]), rng.normal(size=5)
    rows[3], curvatures[3] = 2 * rows[seed % 3], 2 * curvatures[seed % 3]
    centre = curvatures * (inside @ inside) + rows @ inside
    lower, upper = centre - np.r_[0, 0.3, INF, 0], centre + np.r_[0, 0.3, 1, 0]
    lower[3], upper[3] = 2 * lower[seed % 3], 2 * upper[seed % 3]
    data = quadratic_data(np.geomspace(1, 30, 5), seed)
    return 10 * rng.normal(size=5), lower, upper, *data, curvatures, rows


@functools.cache
def slsqp(seed):
    x0, lower, upper, matrix, linear, curvatures, rows = convex(seed)

    def constraint(chosen):
        return scipy.optimize.NonlinearConstraint(
            lambda x: (curvatures * (x @ x) + rows @ x)[chosen],
            lower[chosen],
            upper[chosen],
            lambda x: (2 * np.outer(curvatures, x) + rows)[chosen],
        )

    both = lambda x: (quadratic(x, matrix, linear), matrix @ x - linear)  # noqa: E731
    limits = [constraint([0]), constraint([1, 2])]
    return scipy.optimize.minimize(both, 0 * x0, jac=True, constraints=limits, tol=1e-13).x


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 2e-6), (np.float32, 2e-4)])
@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
def test_redundant_constraints_from_an_infeasible_start_in_any_units(dtype, accuracy, unit):
    lanes, left, units = [], [], np.array([unit, 1 / unit, unit, 1])
    for x0, lower, upper, matrix, linear, curvatures, rows in map(convex, range(LANES)):
        limits = units * lower, units * upper, matrix / unit, linear / unit
        lanes.append((x0, *limits, units * curvatures, units[:, None] * rows))
    result = solve_lanes(lanes, dtype)
    assert result.success.all() and result.params.dtype == result.multipliers.dtype == dtype
    for seed, (x, multipliers) in enumerate(zip(result.params, result.multipliers, strict=True)):
        assert_allclose(x, slsqp(seed), atol=accuracy)
        _, lower, upper, matrix, linear, curvatures, rows = convex(seed)
        multipliers, values = multipliers * units * unit, curvatures * (x @ x) + rows @ x
        gradient = matrix @ x - linear
        pull = multipliers @ (2 * np.outer(curvatures, x) + rows)
        left.append(abs(gradient + pull).max() / np.linalg.norm(gradient))
        bounds = np.where(multipliers > 0, upper, np.where(multipliers < 0, lower, values))
        terms = abs(2 * np.outer(curvatures, x) + rows) @ abs(x)
        np.testing.assert_array_less(abs(values - bounds), accuracy / 10 * terms)
    # A penalty multiplies the rounding of c, so a few lanes have rougher multipliers than the rest.
    assert np.median(left) < 5 * accuracy and max(left) < (4e-5 if dtype == np.float64 else 3e-2)


def lane(x0=0.0, matrix=np.eye(5), linear=np.ones(5), constraints=()):  # noqa: B008
    """Each constraint is (lower, upper, curvature, the row's first entries)."""
    four = [*constraints, *[(-INF, INF, 0, [])] * (4 - len(constraints))]
    lower, upper, curvatures, rows = zip(*four, strict=True)
    rows = [np.pad(np.array(row, float), (0, 5 - len(row))) for row in rows]
    return np.zeros(5) + x0, lower, upper, matrix, linear, curvatures, rows


FLAT, FIRST = np.zeros((5, 5)), np.eye(5)[0]
# With the status, and then the first param and the violation where they are known.
VERDICTS = {
    "two planes": (lane(constraints=[(1, INF, 0, [1]), (-INF, 0, 0, [1])]), 7, 0.5, 0.5),
    "equalities": (lane(constraints=[(1, 1, 0, [1]), (6, 6, 0, [2])]), 7, 2.6, 1.6),
    "nearly met": (lane(constraints=[(1.001, INF, 0, [1]), (0, 1, 0, [1])]), 7, 1.0005, 5e-4),
    "two balls": (lane(constraints=[(-INF, 1, 1, []), (-INF, -8, 1, [-6])]), 7, 1.5, 1.25),
    "no ball": (lane(3, constraints=[(-INF, -2, 1, [-2])]), 7, 1, 1),
    "traced bounds cross": (lane(constraints=[(3, 1, 0, [1])]), 7, 2, 1),
    "a constant": (lane(constraints=[(1, 1, 0, [])]), 7, None, 1),
    "none is active": (lane(constraints=[(-INF, 9, 1, [])]), 0, 1, 0),
    "a single point": (lane(constraints=[(2, INF, 0, [1]), (-INF, 2, 0, [1])]), 0, 2, 0),
    "zero is the answer": (lane(1, linear=FIRST, constraints=[(0, 0, 0, [1])]), 0, 0, 0),
    "the start is the answer": (lane(linear=0 * FIRST, constraints=[(0, 0, 0, [1])]), 0, 0, 0),
    "a sphere from its centre": (lane(linear=0 * FIRST, constraints=[(1, 1, 1, [])]), 0, None, 0),
    "no objective": (lane(2, FLAT, 0 * FIRST, [(3, 3, 0, [1]), (25, 25, 1, [])]), 0, 3, 0),
    "a linear objective": (lane(0, FLAT, FIRST, [(-INF, 4, 1, [])]), 0, 2, 0),
    "a concave objective": (lane(0.1, -1e3 * np.eye(5), 1e3 * FIRST, [(-1, 1, 1, [])]), 0, 1, 0),
    "a far answer": (lane(0, FLAT, FIRST, [(-INF, 1e6, 0, [1])]), 0, 1e6, None),
    "unbounded on a plane": (lane(0, FLAT, FIRST, [(1, 1, 0, [1, -1])]), None, None, None),
    "unbounded outside a ball": (lane(1, -np.eye(5), FIRST, [(1, INF, 1, [])]), None, None, None),
    "a bound is NaN": (lane(constraints=[(np.nan, 9, 1, [])]), 3, 0, None),
    "a constraint is NaN": (lane(constraints=[(0, 9, np.nan, [])]), 3, 0, None),
}


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_each_lane_gets_its_own_true_status(dtype, accuracy):
    result = solve_lanes([case[0] for case in VERDICTS.values()], dtype)
    assert np.isfinite(result.params).all() and "INFEASIBLE in" in result.message
    for i, (name, (_, status, first, violation)) in enumerate(VERDICTS.items()):
        assert result.status[i] in ([1, 2, 3] if status is None else [status]), name
        for found, wanted in [(result.params[i, 0], first), (result.violation[i], violation)]:
            assert wanted is None or found == pytest.approx(wanted, accuracy, accuracy), name


def test_a_run_that_goes_off_to_overflow_is_not_called_infeasible():
    rng = np.random.default_rng(0)
    for _ in range(5):
        lanes = [
            lane(rng.normal(size=5), FLAT, FIRST * slope, [(1, 1, 0, [1, -tilt])])
            for slope, tilt in rng.uniform(0.5, 2, (LANES, 2))
        ]
        assert set(solve_lanes(lanes, np.float32).status.tolist()) <= {1, 2, 3}


def distance(x, target, *_):
    return jnp.sum((x - target) ** 2) / 2


def test_derivatives_have_their_closed_forms():
    def projection(target, radius, cap):
        limits = Constraint(lambda x, _: x @ x, upper=radius**2), Constraint(lambda x, _: x, -cap)
        result = jaxspec.minimize(distance, jnp.zeros(3), (target,), constraints=limits)
        return result.params, result.value, result.multipliers[0]

    def exact(target, radius, cap):
        length = jnp.linalg.norm(target)
        return radius * target / length, (length - radius) ** 2 / 2, (length / radius - 1) / 2

    inputs = np.array([1.0, -2, 2]), 2.0, 5.0
    found, wanted = (jax.jit(jax.jacrev(f, (0, 1, 2)))(*inputs) for f in (projection, exact))
    assert_allclose(flat(found), flat(wanted), atol=1e-6)


def test_a_derivative_may_be_in_a_bound_alone():
    def first(total):
        limit = Constraint(jnp.sum, total, total)
        return jaxspec.minimize(lambda x: x @ x, jnp.ones(4), constraints=limit).params[0]

    assert jax.jit(jax.grad(first))(2.0) == pytest.approx(1 / 4)


@pytest.mark.slow
def test_derivatives_of_both_orders_match_differences_beside_a_box_and_a_redundant_equality():
    def solution(theta):
        limits = [
            Constraint(lambda x, shift: jnp.prod(x + shift), theta[0]),
            Constraint(lambda x, _: jnp.stack([x @ x, x @ x]), theta[1], theta[1]),
            Constraint(lambda x, _: x[1], upper=theta[2]),
        ]
        options = {"prox": prox.box(theta[3], 5), "constraints": limits}
        return jaxspec.minimize(lambda x, _: hs71(x), HS71["x0"], (theta[4],), **options).params

    theta, shifts = (
        np.array([25, 40, 9, 1, 0.01]),
        1e-3 * np.r_[np.zeros((1, 5)), np.eye(5), -np.eye(5)],
    )
    first = lambda theta: (solution(theta), jax.grad(lambda t: solution(t)[2])(theta))  # noqa: E731
    (xs, slopes), (jacobians, hessians) = jax.jit(
        jax.vmap(lambda theta: (first(theta), jax.jacfwd(first)(theta)))
    )(theta + shifts)
    assert_allclose(jacobians[0].T, (xs[1:6] - xs[6:]) / 2e-3, atol=2e-4)
    assert_allclose(slopes[0], jacobians[0, 2], atol=1e-8)
    assert_allclose(hessians[0].T, (slopes[1:6] - slopes[6:]) / 2e-3, atol=2e-3)


@pytest.mark.slow
def test_5000_variables_under_1000_equalities_and_a_ball_with_their_derivative():
    target = np.random.default_rng(0).normal(size=(1000, 5))

    def solution(total):
        sums = Constraint(lambda x, _: x.sum(axis=1), total, total)
        options = {"constraints": [sums, Constraint(lambda x, _: jnp.sum(x * x), upper=1000.0)]}
        return jaxspec.minimize(distance, jnp.zeros((1000, 5)), (target,), **options).params

    def exact(total):
        rest = target - target.mean(axis=1, keepdims=True)
        return total / 5 + rest * jnp.sqrt(1000 - 200 * total**2) / np.linalg.norm(rest)

    found, wanted = (
        jax.jit(lambda t, f=f: jax.jvp(f, (t,), (1.0,)))(1.5) for f in (solution, exact)
    )
    assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.slow
def test_a_pytree_with_a_mask_aux_a_tol_and_a_history():
    def fun(params, target):
        return distance(jnp.where(params["mask"], params["x"], 0), target) + params["y"] ** 2, "aux"

    x0, seen = {"x": np.zeros((2, 2)), "y": 1.0, "mask": np.ones((2, 2), bool)}, []
    limit = Constraint(lambda p, _: p["x"] + p["y"], upper=np.array([0.0, 9.0]))
    options = {"tol": 1e-4, "history": True, "max_steps": 100, "callback": seen.append}
    result = jaxspec.minimize(fun, x0, (2.0,), constraints=limit, has_aux=True, **options)
    assert result.success and max(result.grad_norm, result.violation) <= 1e-4
    assert_allclose(result.params["x"], [[1, 2], [1, 2]], atol=1e-3)
    assert_allclose(result.multipliers, [[1, 0], [1, 0]], atol=1e-3)
    values = result.history.value[: result.num_steps + 1]
    assert values[0] == 9 and values[-1] == result.value == pytest.approx(2, abs=1e-3)
    assert_allclose([step.value for step in seen], values[1:])
    assert result.aux == "aux" and result.params["mask"].all()
    options = {"constraints": limit, "has_aux": True, "state": result.state, "tol": 1e-20}
    tighter = jaxspec.minimize(fun, result.params, (2.0,), **options)
    assert tighter.success == (tighter.grad_norm <= 1e-20) and tighter.num_steps < 500
    assert_allclose(tighter.params["x"], [[1, 2], [1, 2]], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"prox": prox.l1(1.0)},
        {"prox": prox.simplex(total=3.0)},
        {"prox": prox.box(0, 2), "rank": 3},
    ],
)
def test_any_prox_and_a_named_rank_go_with_constraints(options):
    def solve(upper):
        limits = [Constraint(lambda x, _: x[0], 1), Constraint(lambda x, _: x[0], upper=upper)]
        target = np.array([0, 3.0, -0.5])
        return jaxspec.minimize(distance, np.ones(3), (target,), constraints=limits, **options)

    result, impossible = solve(5.0), solve(0.5)
    assert result.success and impossible.status == Status.INFEASIBLE
    assert_allclose([*result.params, impossible.params[0]], [1, 2, 0, 0.75], atol=1e-6)


@pytest.mark.slow
def test_constraints_that_only_touch_are_no_success_short_of_the_answer():
    # Hock and Schittkowski's problem 13. No multipliers exist at its answer (1, 0).
    limit = Constraint(lambda x, _: (1 - x[0]) ** 3 - x[1], 0)
    options = {"prox": prox.nonnegative(), "constraints": limit}
    result = jaxspec.minimize(distance, np.zeros(2), (np.array([2.0, 0]),), **options)
    assert result.status == Status.STALLED and result.num_steps < 2000
    assert_allclose(result.params, [1, 0], atol=0.01)


def attempt(fun=jnp.sum, lower=0.0, upper=1.0, **options):
    options = {"constraints": Constraint(fun, lower, upper)} | options
    jax.eval_shape(lambda: jaxspec.minimize(hs71, np.ones(4), **options))


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"lower": 2}, ValueError, "`lower` must not be above its `upper`"),
        ({"lower": [0, 2]}, ValueError, "`lower` must not be above its `upper`"),
        ({"lower": np.nan}, ValueError, "must not be NaN"),
        ({"lower": INF, "upper": INF}, ValueError, "must not be NaN or inf"),
        ({"upper": "1"}, TypeError, "real numbers"),
        ({"lower": [0, 0], "upper": [1, 1, 1]}, ValueError, "do not broadcast"),
        ({"lower": [0, 0]}, ValueError, r"returns the shape \(\), but its bounds have \(2,\)"),
        ({"fun": 3}, TypeError, "needs a function"),
        ({"fun": lambda x: x < 1}, TypeError, r"Constraint\(g, upper=b\)"),
        ({"fun": lambda x: {"a": x}}, TypeError, "a scalar or one array"),
        ({"constraints": {"type": "eq", "fun": sum}}, TypeError, "scipy_method"),
        ({"escape_saddles": True}, ValueError, "`escape_saddles` cannot"),
        ({"hvp": lambda x, v: v}, ValueError, "`hvp` cannot"),
    ],
)
def test_bad_input_is_named(options, kind, message):
    with pytest.raises(kind, match=message):
        attempt(**options)


def test_a_state_for_other_constraints_is_refused():
    for other, message in [(None, "without constraints"), (HS71["constraints"], "another number")]:
        state = jax.eval_shape(jaxspec.spectral_lbfgs(hs71, constraints=other).init, np.ones(4))
        with pytest.raises(ValueError, match=message):
            attempt(state=jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state))


@pytest.mark.parametrize("other", [{"rank": 3}, {"rank": 2, "memory": 5}])
def test_a_state_of_another_rank_or_memory_is_refused(other):
    def solver(**options):
        return jaxspec.spectral_lbfgs(hs71, constraints=HS71["constraints"], **options)

    x = np.ones(4)
    state = jax.eval_shape(solver(rank=2).init, x)
    assert jax.eval_shape(solver(rank=2).update, state, x)[1] == state
    with pytest.raises(ValueError, match="another rank, memory"):
        jax.eval_shape(solver(**other).update, state, x)
