"""Seeded families of fits that have no minimum, no single one, noise or kinks.

Each knows the status that it deserves, and its least value from a closed form or another solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

import jaxspec
from jaxspec import Status


class Fit(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    status: Status
    least: float = -np.inf  # the infimum
    slack: tuple[float, float] = (0, 0)  # by how much the value may miss it, in float64 and float32


def normal(p: Any, features: Any, y: Any) -> jax.Array:
    return -jnp.sum(norm.logpdf(y, features @ p[1:], jnp.exp(p[0])))


def equal_data(rng: np.random.Generator) -> Fit:
    """A normal sample whose points are all the same."""
    y = np.full(5, rng.normal() * 10 ** rng.uniform(-2, 2))
    return Fit(normal, np.zeros(2), (np.ones((5, 1)), y), Status.NON_FINITE)


def perfect_fit(rng: np.random.Generator) -> Fit:
    """A regression that leaves no residual, with its variance to be fitted."""
    features = rng.normal(size=(30, 3))
    return Fit(normal, np.zeros(4), (features, features @ rng.normal(size=3)), Status.NON_FINITE)


def _hierarchical(p: Any, y: Any, errors: Any) -> jax.Array:
    effects = p[2:]
    return -jnp.sum(norm.logpdf(y, effects, errors) + norm.logpdf(effects, p[0], jnp.exp(p[1])))


def collapsing_variance(rng: np.random.Generator) -> Fit:
    """The joint density of eight group effects that differ by less than their errors."""
    data = rng.normal(5, 8, 8), rng.uniform(9, 18, 8)
    return Fit(_hierarchical, np.zeros(10), data, Status.NON_FINITE)


def _mixture(p: Any, y: Any) -> jax.Array:
    return -jnp.sum(jax.nn.logsumexp(norm.logpdf(y[:, None], p[:2], jnp.exp(p[2:])), axis=1))


def lone_point(rng: np.random.Generator) -> Fit:
    """A mixture of two normals, one of which starts beside an outlier and shrinks onto it."""
    y = np.r_[rng.normal(size=50), rng.uniform(7.5, 8.5)]
    return Fit(_mixture, np.array([0, 8, 0, -1.0]), (y,), Status.NON_FINITE)


def negative_binomial(p: Any, y: Any) -> jax.Array:
    mean, size = jnp.exp(p[0]), jnp.exp(p[1])
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return -jnp.sum(ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean)))


def underdispersed(rng: np.random.Generator) -> Fit:
    """A negative binomial for counts that vary less than Poisson's, which is its limit."""
    y = rng.binomial(10, 0.5, 100)
    least = -scipy.stats.poisson.logpmf(y, y.mean()).sum()
    return Fit(negative_binomial, np.zeros(2), (y,), Status.CONVERGED, least, (1e-3, 1))


def _student(p: Any, y: Any) -> jax.Array:
    freedom, z = jnp.exp(p[2]), (y - p[0]) / jnp.exp(p[1])
    front = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - jnp.log(freedom * np.pi) / 2 - p[1]
    return -jnp.sum(front - (freedom + 1) / 2 * jnp.log(1 + z * z / freedom))


def light_tails(rng: np.random.Generator) -> Fit:
    """Student's t for uniform data, whose limit is the normal."""
    y = rng.uniform(0, 4, 100)
    least = -scipy.stats.norm.logpdf(y, y.mean(), y.std()).sum()
    return Fit(_student, np.array([0, 0, 1.0]), (y,), Status.CONVERGED, least, (1e-3, 1))


def multinomial(p: Any, features: Any, classes: Any) -> jax.Array:
    """The first class is the reference. The params alternate between the other two."""
    scores = jnp.pad(features @ p.reshape(-1, 2), [(0, 0), (1, 0)])
    return -jnp.sum(classes * jax.nn.log_softmax(scores))


def separated_class(rng: np.random.Generator) -> Fit:
    """A logit of three classes, of which the first two overlap. The limit is their own fit."""
    points = rng.normal(size=(150, 2)) + np.repeat([[0, 0], [1, 0], [8, 8]], 50, axis=0)
    features, labels = np.c_[np.ones(150), points], np.repeat([0, 1, 2], 50)
    signed = features[:100] * (1 - 2 * labels[:100, None])
    least = scipy.optimize.minimize(lambda w: np.logaddexp(0, signed @ w).sum(), np.zeros(3)).fun
    data = features, np.eye(3)[labels]
    return Fit(multinomial, np.zeros(6), data, Status.CONVERGED, least, (1e-7, 1e-3))


def pinball(p: Any, features: Any, y: Any, level: Any) -> jax.Array:
    residuals = y - features @ p
    return jnp.sum(jnp.maximum(level * residuals, (level - 1) * residuals))


def quantile(rng: np.random.Generator, size: int = 11) -> Fit:
    """Quantile regression on 500 rows, against the dual of its linear program."""
    features, level = np.c_[np.ones(500), rng.normal(size=(500, size - 1))], rng.uniform(0.1, 0.9)
    y = features @ rng.normal(size=size) + rng.standard_t(3, 500)
    dual = scipy.optimize.linprog(-y, A_eq=features.T, b_eq=[0] * size, bounds=(level - 1, level))
    data = features, y, np.array(level)
    return Fit(pinball, np.zeros(size), data, Status.STALLED, -dual.fun, (1e-3, 2e-2))


def _oscillator(p: Any, times: Any, y: Any) -> jax.Array:
    import diffrax

    def field(time: Any, state: Any, p: Any) -> jax.Array:
        return jnp.stack([state[1], -p[0] * state[0] - p[1] * state[1]])

    path = diffrax.diffeqsolve(
        *(diffrax.ODETerm(field), diffrax.Tsit5(), times[0], times[-1], None),
        y0=jnp.array([1, 0], p.dtype),
        args=p,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-3, 1e-6),
        throw=False,
    )
    return jnp.sum((path.ys[:, 0] - y) ** 2)


def adaptive_ode(rng: np.random.Generator) -> Fit:
    """An oscillator's stiffness and damping through an adaptive solver, against its formula."""
    times = np.linspace(0, 10, 30)

    def exact(p: Any) -> np.ndarray:
        decay, pace = p[1] / 2, np.sqrt(p[0] - p[1] ** 2 / 4)
        return np.exp(-decay * times) * (np.cos(pace * times) + decay / pace * np.sin(pace * times))

    y = exact([4, 0.3]) + 0.05 * rng.normal(size=30)
    least = 2 * scipy.optimize.least_squares(lambda p: exact(p) - y, [4, 0.3]).cost
    return Fit(_oscillator, np.array([3.5, 0.5]), (times, y), Status.CONVERGED, least, (1e-3, 1e-3))


def _rough(p: Any, matrix: Any, centre: Any, height: Any) -> jax.Array:
    # Inner iterations leave such an error: it varies fast, and the gradient does not follow it.
    error = jax.lax.stop_gradient(jnp.sin(1e5 * jnp.sum(p)) * jnp.cos(3e4 * p[0]))
    moved = p - centre + jnp.sqrt(height) * jax.lax.stop_gradient(jnp.sin(2e4 * p)) / 30
    return 1 + jnp.sum(jnp.cosh(matrix @ moved) - 1) + height * error


def rough_bowl(rng: np.random.Generator) -> Fit:
    """A bowl whose values and slopes both carry an error far above rounding."""
    matrix, height = np.eye(8) + rng.normal(size=(8, 8)) / 6, 10 ** rng.uniform(-8, -4)
    data = matrix, rng.uniform(1, 2, 8), np.array(height)
    return Fit(_rough, np.zeros(8), data, Status.CONVERGED, 1.0, (20 * height, 20 * height + 1e-5))


FAMILIES: dict[str, Callable[[np.random.Generator], Fit]] = {
    family.__name__.replace("_", "-"): family
    for family in (
        *(equal_data, perfect_fit, collapsing_variance, lone_point, underdispersed),
        *(light_tails, separated_class, quantile, adaptive_ode, rough_bowl),
    )
}


_minimize = jax.jit(jaxspec.minimize, static_argnums=0)


class Outcome(NamedTuple):
    result: jaxspec.Result
    right_value: bool
    right_status: bool


def attempt(fit: Fit, dtype: str) -> Outcome:
    """Solve with the defaults."""
    x0, *args = (np.asarray(array, dtype) for array in (fit.x0, *fit.args))
    with jax.enable_x64(dtype == "float64"):
        result = jax.device_get(_minimize(fit.fun, x0, tuple(args)))
    near = abs(result.value - fit.least) <= fit.slack[dtype == "float32"]
    return Outcome(result, bool(near or fit.least == -np.inf), bool(result.status == fit.status))
