"""Random problems with a planted minimiser, in random units, with random scales and offsets of f.

In the natural variables u = x / units, the objective is

    scale · (Σ φ(A (u − u*) ± r) + tilt · (u − u*) − t · probe · u + offset).

φ is even, so the two signs of r cancel in the gradient at u*. The tilt is what a prox has to
balance there. t is zero, and is there to be differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxspec

FAMILIES = ("squares", "cosh", "soft-l1", "banana")
TERMS = ("none", "inactive-box", "box", "l1", "simplex", "ball", "groups", "custom")
DECADES = 10

# The errors allowed in u, which is of size 1, and in its derivative, relative to the largest entry.
ACCURACY = {"float64": 1e-5, "float32": 5e-3}


class Data(NamedTuple):
    """The objective's arguments. All families and terms of one size share their shapes."""

    family: Any
    matrix: Any
    centre: Any
    spread: Any
    tilt: Any
    probe: Any
    units: Any
    scale: Any
    offset: Any


class Planted(NamedTuple):
    data: Data
    x0: np.ndarray
    numbers: tuple[np.ndarray, ...]  # of the prox
    slope: np.ndarray  # du*/dt, from the dense Hessian


def objective(x: jax.Array, data: Data, t: Any = 0.0) -> jax.Array:
    u = x / data.units
    shift = u - data.centre
    # Bending each odd coordinate by the one before leaves the Hessian at u* as it is.
    bend = jnp.where(jnp.arange(len(u)) % 2 == 1, jnp.roll(shift, 1) ** 2, 0)
    errors = data.matrix @ (shift + jnp.where(data.family == 3, bend, 0))
    errors = jnp.stack([errors + data.spread, errors - data.spread])
    shapes = [jnp.square, lambda e: 2 * jnp.cosh(e), lambda e: 2 * jnp.sqrt(1 + e * e), jnp.square]
    fit = jnp.sum(jax.lax.switch(data.family, shapes, errors)) / 4
    return data.scale * (fit + data.tilt @ shift - t * (data.probe @ u) + data.offset)


def _clip(x: jax.Array, step: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    return jnp.minimum(jnp.maximum(x, lower), upper)


def make_prox(term: str, numbers: tuple[Any, ...], size: int) -> jaxspec.prox.Term | None:
    prox = jaxspec.prox
    return {
        "none": lambda: None,
        "inactive-box": prox.box,
        "box": prox.box,
        "l1": prox.l1,
        "simplex": lambda total: prox.simplex(total=total),
        "ball": prox.l2_ball,
        "groups": lambda strength: prox.group_lasso(strength, groups=np.arange(size) // 2),
        "custom": lambda *bounds: prox.custom(_clip, args=bounds),
    }[term](*numbers)


class _Face(NamedTuple):
    """How a term holds u*: in the natural variables, and before f is scaled."""

    centre: np.ndarray
    subgradient: np.ndarray
    numbers: tuple[Any, ...]
    normals: np.ndarray  # rows: the directions in which u* cannot move
    curvature: Any = 0.0


def _face(term: str, rng: np.random.Generator, units: np.ndarray, scale: float) -> _Face:
    size = len(units)
    centre = rng.choice([-1, 1], size) * rng.uniform(0.3, 1.5, size)
    held, push, eye = rng.random(size) < 0.3, rng.uniform(0.1, 0.9, size), np.eye(size)
    if term in ("none", "inactive-box"):
        return _Face(centre, 0 * push, (-9 * units, 9 * units) * (term != "none"), eye[:0])
    if term in ("box", "custom"):
        side = held * rng.choice([-1, 1], size)
        bounds = [units * np.where(side == end, centre, 9 * end) for end in (-1, 1)]
        return _Face(centre, side * push, tuple(bounds), eye[held])
    if term == "l1":
        subgradient = np.sign(centre) * np.where(held, push, 1) / 2
        return _Face(centre * ~held, subgradient, (scale / 2 / units,), eye[held])
    # The other terms join coordinates, so the one in the largest units feels them most.
    shares = units / units.max()
    if term == "simplex":
        held[np.argmax(units)] = False
        centre = np.abs(centre) * ~held
        return _Face(
            centre, shares / 2 - held * push, (units @ centre,), np.r_[eye[held], [shares]]
        )
    if term == "ball":
        normal = shares**2 * centre
        radius = np.linalg.norm(units * centre)
        return _Face(centre, normal / 2, (radius,), normal[None], np.diag(shares**2) / 2)
    together = np.arange(size)[:, None] // 2 == np.arange(size) // 2
    held = together @ (held & (np.arange(size) % 2 == 0))
    lengths = np.sqrt(together @ (shares * centre) ** 2)
    direction = shares**2 * centre / lengths
    curvature = (np.diag(shares**2) - together * np.outer(direction, direction)) / lengths[:, None]
    subgradient = direction * np.where(held, 0.5, 1) / 2
    return _Face(centre * ~held, subgradient, (scale / 2 / units.max(),), eye[held], curvature / 2)


def draw(seed: int, size: int, dtype: str, term: str = "none") -> Planted:
    """Return a problem whose Hessian in the natural variables has a condition number up to 1e3."""
    rng = np.random.default_rng([seed, size])
    family = rng.integers(len(FAMILIES) - (term != "none" and term != "inactive-box"))
    # A term that joins coordinates presumes that their units are not very different.
    decades = 2 if term in ("simplex", "ball", "groups") else DECADES
    units = 10 ** (decades * (rng.random(size) - 0.5))
    scale = 10 ** rng.uniform(-8, 8)
    offset = rng.choice([0, -1, 1]) * 10 ** rng.uniform(0, 8 if dtype == "float64" else 4)
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    matrix = left * np.geomspace(1, 10 ** rng.uniform(-1.5, 0), size) @ right
    spread = rng.choice([0, 0.5]) * rng.normal(size=size)
    face, probe = _face(term, rng, units, scale), rng.normal(size=size)

    bends = [1, np.cosh(spread), (1 + spread**2) ** -1.5, 1][family]
    hessian, count = (matrix.T * bends) @ matrix + face.curvature, len(face.normals)
    system = np.block([[hessian, face.normals.T], [face.normals, np.zeros((count, count))]])
    slope = np.linalg.solve(system, np.pad(probe, (0, count)))[:size]
    x0 = rng.choice([0, 1]) * units * rng.normal(size=size)

    floats = matrix, face.centre, spread, -face.subgradient, probe, units, scale, offset
    floats, x0, numbers = jax.tree.map(lambda a: np.asarray(a, dtype), (floats, x0, face.numbers))
    return Planted(Data(np.int32(family), *floats), x0, numbers, slope)


class Verdict(NamedTuple):
    success: bool
    error: float
    slope_error: float  # NaN where the derivative is
    steps: int


@jax.jit(static_argnames=("make", "term"))
def _solve(make: Any, term: str, data: Data, x0: Any, numbers: Any) -> Any:
    solver = make(objective, prox=make_prox(term, numbers, len(x0)))

    def fit(t: jax.Array) -> Any:
        result = jaxspec.solve(solver, x0, (data, t))
        return result.params / data.units, (result.success, result.num_steps)

    zero = jnp.zeros((), x0.dtype)
    return jax.jvp(fit, (zero,), (zero + 1,), has_aux=True)


def attempt(problem: Planted, term: str, make: Any = jaxspec.spectral_lbfgs) -> Verdict:
    """Solve with the defaults, and compare the answer and its derivative with the planted ones."""
    term = term.removeprefix("inactive-")
    u, slope, (success, steps) = jax.device_get(_solve(make, term, *problem[:3]))
    error = np.max(np.abs(u - problem.data.centre))
    slope_error = np.max(np.abs(slope - problem.slope)) / max(1, np.max(np.abs(problem.slope)))
    return Verdict(bool(success), float(error), float(slope_error), int(steps))
