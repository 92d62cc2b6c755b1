"""What the metric learns from a step: a pair (s, y), the scale γ, and the params' units W."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import balance, block, broyden, lanes, pairs, scaling, vector
from jaxspec._linalg.balance import Balance
from jaxspec._linalg.block import Block
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._methods import composite
from jaxspec._methods.lbfgs.budget import USUAL_PAIRS
from jaxspec._methods.lbfgs.metric import Dense, Metric
from jaxspec._methods.lbfgs.paths import Path
from jaxspec._methods.lbfgs.search import Search
from jaxspec._problem.problem import Point, Problem

# The pairs are dropped after a search that ends outside these sizes. The few of textbook L-BFGS
# start afresh at the first sign of change, while a long memory is worth more.
_TRUSTED, _TRUSTED_BY_TEXTBOOK = (0.01, 100), (0.3, 1)
# γ grows while the memory makes more than this share of the step. Otherwise the run would keep to
# the directions that it knows.
_MEMORY_SHARE = 0.5
_STALE = 10.0  # a smaller excess of H's curvature is usual, and the memory mends it
_MAX_BOOST = 1e12  # of γ over the textbook value, which keeps it finite where f has no minimum
# A matrix that has not finished the job in this many steps faces curvature that keeps falling, as
# in a physics-informed network. Al-Baali's θ gains decades there, but slows most shorter runs.
_BROYDEN_AGE = 500
# The weight of the latest step in `log_size`, and the most that it may differ from the rest.
_SMOOTHING, _MAX_DEVIATION = 0.4, 2
# The evidence that new scales need. Noise alone gives up to about half of the first. They need the
# second where they discard a matrix or H, and the third until the units have once proved to matter.
_TO_USE, _TO_REPLACE, _TO_REPLACE_FIRST = 1.0, 1.5, 3.0
# With ten pairs, a log-curvature that spreads less than this over the coordinates may be noise.
_NOISE = 1.25
_FLOOR = 1e-10  # a coordinate with less than this of an even share of the pairs has not moved


class Adaptation(NamedTuple):
    """What the default learns beside its memory."""

    balance: Balance  # a candidate for W
    scaled: jax.Array  # whether W has come from it
    log_size: jax.Array  # the mean log of the latest steps' best sizes

    @property
    def multiple(self) -> jax.Array:
        """Of M, to try first. Self-scaling errs on the side of too large an M."""
        return jnp.exp(jnp.minimum(self.log_size, 0))

    def after_refresh(self, old: Metric, new: Metric, flag: jax.Array) -> "Adaptation":
        """Return them for a new H. Where that has come or gone, W has another rival."""
        if new.is_full_rank:
            return self._replace(log_size=jnp.where(flag, 0, self.log_size))
        if isinstance(new.memory, Dense):
            return self
        evidence = self.balance.evidence
        fresh = jnp.where(self.scaled & ~new.has_curvature, _TO_REPLACE, 0 * evidence)
        evidence = jnp.where(old.has_curvature == new.has_curvature, evidence, fresh)
        return self._replace(balance=self.balance._replace(evidence=evidence))

    def with_scales(self, flag: jax.Array, scales: Vector) -> "Adaptation":
        """Return them with scales that have been measured, if the flag is set."""
        zero = jnp.zeros_like(self.log_size)
        measured = Adaptation(Balance(scales, zero + _TO_REPLACE), jnp.array(True), zero)
        return lanes.select(flag, measured, self)


def first_adaptation(x: Vector) -> Adaptation:
    """Return those before the first step."""
    return Adaptation(balance.init(x), jnp.array(False), jnp.zeros((), vector.dtype(x)))


def learns_scales(problem: Problem, metric: Metric, adaptation: Adaptation | None) -> bool:
    """Return whether W is learnt step by step. The whole Hessian brings its own."""
    allowed = problem.term is None or problem.term.takes_steps
    return allowed and adaptation is not None and not metric.is_full_rank


class _Pair(NamedTuple):
    step: Vector  # s
    change: Vector  # y
    product: jax.Array  # sᵀy
    best_size: jax.Array  # the multiple of −M g where a parabola along the step is least
    valid: jax.Array


def after_step(
    problem: Problem,
    metric: Metric,
    adaptation: Adaptation | None,
    old: Point,
    path: Path,
    found: Search,
) -> tuple[Metric, Adaptation | None]:
    """Take in a search from `old`. One that did not pass changes nothing."""
    new, size = found.point, found.size * (1.0 if adaptation is None else adaptation.multiple)
    change, other_face = _change(problem, old, new)
    # Scaling both by about 1/|y| changes nothing but keeps yᵀy in range, whatever f's scale.
    unit = 1 / (new.grad_norm + old.grad_norm)
    step, change = vector.scale(unit, (vector.sub(new.x, old.x), change))
    product, y_m_y = vector.dots((step, change), (change, path.precondition(change)))
    # Under H the memory is that of one face, and a step between two belongs to neither.
    other_face &= found.passed & metric.has_curvature
    scale = product / y_m_y
    valid = found.passed & (product > 0) & (scale > 0) & jnp.isfinite(scale + 1 / product)
    best_size = -size * (unit * found.before) * (unit / product)
    any_face, valid = _Pair(step, change, product, best_size, valid), valid & ~other_face
    pair = any_face._replace(valid=valid)
    # A step with no positive curvature gives no γ, so the next one tries twice as far.
    doubled = jnp.where(found.passed & ~other_face, 2 * found.size, 1) * metric.scale
    scale = jnp.where(valid, scale, doubled)

    memory = metric.without_memory(other_face).memory
    if isinstance(memory, Dense):
        memory = _update_matrix(memory, metric, path, pair)
    elif memory is not None:
        least, most = _TRUSTED_BY_TEXTBOOK if adaptation is None else _TRUSTED
        stale = found.passed & ((found.size < least) | (found.size > most))
        if adaptation is not None:
            share = -path.from_memory * size / found.before
            scale *= _boost(metric, memory, pair, scale, share, ~stale)
            # Where the search had to reach out, the curvature has fallen since the pairs were made.
            factor = jnp.where(found.passed, jnp.maximum(found.size, 1), 1)
            memory = memory._replace(products=factor * memory.products)
        memory = pairs.push(pairs.clear(memory, stale), step, change, product, valid)
    metric = metric._replace(memory=memory, scale=scale)
    if adaptation is None:
        return metric, None

    deviation = jnp.clip(
        jnp.log(pair.best_size) - adaptation.log_size, -_MAX_DEVIATION, _MAX_DEVIATION
    )
    # Newton's step is best left at its own size.
    counts = valid & ~jnp.isnan(deviation) & ~(metric.has_curvature & metric.is_full_rank)
    log_size = adaptation.log_size + jnp.where(counts, _SMOOTHING * deviation, 0)
    adaptation = adaptation._replace(log_size=log_size)
    if not learns_scales(problem, metric, adaptation):
        return metric, adaptation
    slope, term = new.slope, problem.separable
    if term is not None:  # What stays on a bound is not too small to move, whatever its slope.
        slope = vector.without(term.piece(new.x, new.gradient).touches(new.x), slope)
    return _learn_scales(problem, metric, adaptation, any_face, slope)


def is_stale(metric: Metric, old: Point, found: Search) -> jax.Array:
    """Return whether H has claimed far more curvature along a step than there was.

    In float32, what is within its rounding error does not count. Along a valley as narrow as that,
    each refresh would only clear the memory that can follow it.
    """
    assert metric.curvature is not None
    (values, vectors), bend = metric.curvature, found.after - found.before
    step = vector.divide(vector.sub(found.point.x, old.x), metric.scales)
    known = values if values.dtype == jnp.float64 else values - 16 * vector.eps(step) * values[0]

    def claimed() -> jax.Array:
        return block.matmul(known, block.dot(vectors, step) ** 2) / metric.scale

    claim = (
        claimed()
        if metric.is_full_rank
        else lanes.branch(metric.has_curvature, claimed, lambda: 0 * bend)
    )
    return (bend > 0) & (claim > _STALE * bend)


def _change(problem: Problem, old: Point, new: Point) -> tuple[Vector, Any]:
    """Return y, and whether an entry has left a bound or reached one."""
    change, term = vector.sub(new.gradient, old.gradient), problem.separable
    if term is None:
        return change, jnp.array(False)
    if term.curvature is not None:
        change = vector.add(change, vector.multiply(term.curvature, vector.sub(new.x, old.x)))
    # The memory is to learn the Hessian of the entries that move.
    before, after = map(term.piece(old.x, old.gradient).touches, (old.x, new.x))
    still = jax.tree.map(lambda a, b, touches: touches & (a == b), old.x, new.x, before)
    return vector.without(still, change), ~vector.equal(before, after)


def _boost(
    metric: Metric, ring: Pairs, pair: _Pair, textbook: jax.Array, share: Any, trusted: jax.Array
) -> jax.Array:
    """Return the factor by which γ exceeds its textbook value, the inverse of the top curvature.

    The pairs have taken that out, and γ is left to scale the rest of the spectrum.
    """
    # M was too small by the best size. γ takes half of that, in logarithms, since it is noisy.
    growth = jnp.sqrt(pair.best_size)
    if len(ring.products) > min(USUAL_PAIRS, vector.size(pair.step) - 1):
        growth *= jnp.exp(jnp.clip(share - _MEMORY_SHARE, 0, _MEMORY_SHARE))
    boost = jnp.minimum(metric.scale * growth / textbook, _MAX_BOOST)
    trusted &= pair.valid & (jnp.max(ring.products) > 0) & (boost > 1)
    return jnp.where(trusted & ~(metric.has_curvature & metric.is_full_rank), boost, 1)


def _update_matrix(old: Dense, metric: Metric, path: Path, pair: _Pair) -> Dense:
    def seed(matrix: Block) -> Block:
        axes = block.identity(pair.step, block.length(matrix))
        rows = jax.vmap(path.precondition)(axes)
        # An entry that is held now must be able to move later.
        fill = vector.multiply(vector.multiply(metric.scales, metric.scales), axes)
        rows = jax.tree.map(lambda row, w: jnp.where(row == 0, w / metric.damping, row), rows, fill)
        return vector.scale(metric.scale, rows)

    first = old.age == 0
    matrix = broyden.update(
        lanes.when(pair.valid & first, seed, old.matrix),
        pair.step,
        pair.change,
        pair.best_size,
        first=first,
        broyden=old.age >= _BROYDEN_AGE,
        flag=pair.valid,
    )
    return Dense(matrix, old.age + pair.valid.astype(jnp.int32))


def _learn_scales(
    problem: Problem, metric: Metric, old: Adaptation, pair: _Pair, slope: Vector
) -> tuple[Metric, Adaptation]:
    """Take in a pair, and use the candidate W for as long as the evidence is for it.

    Pairs hold under any W, so there the candidate is compared with I, and may be used or dropped at
    any step. A matrix and H hold only under the W that they were made with. That W is then the
    rival, and changing it discards them.
    """
    used, plain, memory = metric.scales, scaling.none(metric.scales), metric.memory
    bound = metric.has_curvature | isinstance(memory, Dense)
    # Only its direction matters, and at this length its square is in range whatever f's scale.
    step, rival = vector.scale(1 / pair.product, pair.step), lanes.select(bound, used, plain)
    new, yy = balance.learn(old.balance, rival, step, pair.change, slope, pair.valid)
    needed = jnp.where(bound, jnp.where(old.scaled, _TO_REPLACE, _TO_REPLACE_FIRST), _TO_USE)
    adopt = pair.valid & (new.evidence > needed.astype(yy.dtype))
    if isinstance(memory, Dense):  # After n pairs it has learnt the units by itself.
        adopt &= memory.age < vector.size(used)
    drop, discard = pair.valid & ~bound & ~adopt, bound & adopt

    scales = lanes.select(drop, plain, used)
    scales = lanes.select(adopt, composite.usable_scales(problem, old.balance.scales), scales)
    metric = metric.restart(discard, yy / pair.product, scales)._replace(scales=scales)
    if isinstance(memory, Dense):
        new = new._replace(evidence=jnp.where(discard, 0, new.evidence))
    else:
        metric = metric._replace(memory=memory)
    return metric, old._replace(balance=new, scaled=adopt | (old.scaled & ~drop))


def scales_from_pairs(metric: Metric) -> Vector:
    """Return W from the curvature |y_i| / |s_i| that a full ring of pairs shows on each axis."""
    ring, size = metric.memory, vector.size(metric.scales)
    if not isinstance(ring, Pairs):
        return metric.scales

    def log_shares(rows: Block) -> Vector:
        # Cleared pairs are still in the ring. They are too old for L-BFGS, but not for this.
        units = block.scale(1 / block.norms(rows), rows)
        return jax.tree.map(lambda x: jnp.log(jnp.mean(x * x, axis=0) + _FLOOR / size), units)

    # log W is half the log of |s_i| / |y_i|, shrunk towards a constant by the share that is noise.
    logs = vector.scale(0.5, vector.sub(log_shares(ring.steps), log_shares(ring.changes)))
    mean = vector.total(jax.tree.map(jnp.sum, logs)) / size
    variance, least = vector.dot(logs, logs) / size - mean**2, vector.least(logs)
    # An empty slot has made this NaN.
    trust = 1 - _NOISE**2 * (USUAL_PAIRS / len(ring.products)) / variance
    trusted = (trust > 0) & (trust < 1)
    return jax.tree.map(lambda x: jnp.where(trusted, jnp.exp(trust / 2 * (x - least)), 1), logs)
