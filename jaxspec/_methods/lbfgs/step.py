"""One step of the quasi-Newton method: refresh H if that is due, search, and learn."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxspec._linalg import block, lanes, scaling, vector
from jaxspec._linalg.vector import Vector
from jaxspec._methods import composite
from jaxspec._methods.lbfgs import learning, paths, refresh, schedule, search
from jaxspec._methods.lbfgs.budget import Plan
from jaxspec._methods.lbfgs.learning import Adaptation
from jaxspec._methods.lbfgs.metric import Dense, Metric, unknown
from jaxspec._methods.lbfgs.paths import Path
from jaxspec._methods.lbfgs.schedule import RefreshSchedule
from jaxspec._methods.lbfgs.search import Search
from jaxspec._methods.method import Tally
from jaxspec._problem.problem import Point, Problem, Proposal, no_prox_acted

# A first trial moves no entry by more than 1 + its size, and late in a run by this share of that.
# Further out an objective may hang, or be wholly wrong.
_CAUTIOUS = 0.2
_IN_NOISE = 0.05  # likewise where terms cancel, as they may do more and more
# Values that contradict the slopes count as noise if a search gains under this share of its
# predicted decrease, and the step is short. Otherwise the gradient is wrong.
_POOR = 0.01
_CRAWL = 1e-4  # a step that gains under this share of F is a crawl


class Iterate(NamedTuple):
    """All that the method carries from one step to the next."""

    tally: Tally  # with no gradient in it, the point has yet to be evaluated
    point: Point
    metric: Metric
    adaptation: Adaptation | None  # a named rank has no room for them
    schedule: RefreshSchedule

    @property
    def damping(self) -> jax.Array:
        """α."""
        return self.metric.damping


class Request(NamedTuple):
    """What the check of the answer asks of a step."""

    newton: Any = False  # to begin with an exact refresh
    late: Any = False  # to be cautious, since little is left to gain
    probe: Any = False  # only to evaluate at x + offset, and to stay
    offset: Vector | None = None
    slight: Any = None  # a predicted decrease below this may be noise, however long the step


class Report(NamedTuple):
    """What a step has shown."""

    found: Search
    refreshed: Any
    hessian: refresh.HessianInfo | None  # if that was of the whole Hessian


def first(plan: Plan, point: Point, seed: Any, *, textbook: bool) -> Iterate:
    """Return the iterate before the first step. `textbook` L-BFGS adapts nothing but its pairs."""
    adaptation = None if textbook or plan.pairs == 0 else learning.first_adaptation(point.x)
    metric = unknown(plan, point.x, seed)
    return Iterate(Tally.start(), point, metric, adaptation, schedule.init(point.loss.dtype))


def take(
    problem: Problem, old: Iterate, active: jax.Array, request: Request | None = None
) -> tuple[Iterate, Report]:
    """Take a step, or evaluate the start if that is still to do."""
    request = request or Request()
    origin, starting = old.point, active & (old.tally.num_grads == 0)
    stays = starting | request.probe
    stepping = active & ~stays
    old = _afresh_if_lost(problem, old, stepping)
    refreshed, hessian = jnp.array(False), None
    if old.metric.rank:
        old, refreshed, hessian = _refresh_if_due(problem, old, stepping, request.newton)

    multiple = 1.0 if old.adaptation is None else old.adaptation.multiple
    path = paths.choose(problem, origin, old.metric, multiple, stepping)
    found = _search(problem, old, path, request, active, stays)
    point = lanes.select(found.passed | starting, found.point, origin)
    point = point._replace(noise=jnp.where(stepping, found.point.noise, origin.noise))

    metric, adaptation = learning.after_step(
        problem, old.metric, old.adaptation, origin, path, found
    )
    # A search may spend all its trials only to crawl: against values that are not finite, or on
    # growing a step that began dozens of decades too short.
    crawled = (found.trials == search.MAX_TRIALS) & (found.met_non_finite | (found.size > 1))
    crawled &= origin.loss - point.loss < _CRAWL * abs(origin.loss)
    succeeded = found.passed & ~crawled
    reviews = old.schedule
    if adaptation is not None and metric.rank:
        stale = found.passed & learning.is_stale(old.metric, origin, found)
        reviews = schedule.after_stale(reviews, old.tally.count + 1, stale, metric.is_full_rank)
        if not metric.is_full_rank:
            metric = metric.without_curvature(stale)
    tally = old.tally.after_step(stepping, 0, 0, succeeded, found.met_non_finite)
    tally = tally._replace(num_grads=tally.num_grads + found.trials)
    return Iterate(tally, point, metric, adaptation, reviews), Report(found, refreshed, hessian)


def _search(
    problem: Problem, old: Iterate, path: Path, request: Request, active: jax.Array, stays: Any
) -> Search:
    """Search the path as far as is safe. If it `stays`, only evaluate at the request's offset."""
    origin, noisy = old.point, problem.is_noisy(old.point)
    offset = vector.zeros_like(origin.x) if request.offset is None else request.offset
    direction, one = lanes.select(stays, offset, path.direction), jnp.ones_like(origin.loss)
    if problem.needs_dual:  # Its length is not known beforehand, and α keeps it near.
        size, per_length = one, one / _CAUTIOUS
    else:
        per_length = 1 / vector.relative_size(direction, origin.x)
        reach = jnp.where(request.newton | request.late, _CAUTIOUS, one)
        size = jnp.minimum(1, jnp.where(noisy, _IN_NOISE, reach) * per_length)

    def longest(predicted: jax.Array) -> jax.Array:
        late = request.slight is not None and predicted <= request.slight
        far = jnp.where(late, jnp.maximum(1, _CAUTIOUS * per_length), jnp.inf)
        return jnp.where(noisy, _IN_NOISE * per_length, far)

    def propose(size: jax.Array, going: jax.Array) -> Proposal:
        proposal = path.propose(direction, size, going & ~stays)
        if not problem.needs_dual:
            return proposal
        probe = Proposal(vector.add(origin.x, offset), origin.subgradient, 0 * size)
        return lanes.select(stays, probe, proposal)

    found = search.run(
        problem,
        origin,
        propose,
        size,
        old.metric.scales,
        active=active & (origin.grad_norm != 0),
        once=stays,
        # Where nothing else helps, the gradient is mostly rounding, and may be less next door.
        sideways=request.slight is None and old.tally.failures == 2,
        longest=longest,
    )
    found = found._replace(passed=found.passed & active & ~stays)
    if request.slight is None:
        return found
    poor = ~found.passed | (origin.loss - found.point.loss < _POOR * found.predicted)
    near = found.is_within(search.SHORT * vector.size(origin.x) ** 0.5)
    is_noise = (poor & near) | (found.predicted <= request.slight)
    return search.with_noise(found, is_noise & (found.mismatch <= abs(origin.loss)))


def _afresh_if_lost(problem: Problem, old: Iterate, active: jax.Array) -> Iterate:
    """Begin with a step of unit length if nothing is known of the curvature.

    A failed step shows that what is known is wrong, as it is at the foot of a steep wall. The next
    tries the scales that have been learnt, and the one after that the plain gradient.
    """
    metric, adaptation, failures = old.metric, old.adaptation, old.tally.failures
    lost, scales = (metric.damping == 0) | (failures > 0), metric.scales
    if learning.learns_scales(problem, metric, adaptation):
        assert adaptation is not None
        scales = composite.usable_scales(problem, adaptation.balance.scales)
    plain = failures > 1
    if problem.term is not None and problem.needs_dual:
        blocked = paths.is_ignored(problem.term, metric) & ~no_prox_acted(old.point)
        lost, plain = lost | blocked, plain | blocked
    lost &= active & (old.point.grad_norm > 0)
    scales = lanes.select(plain, scaling.none(scales), scales)
    if adaptation is not None:
        adaptation = adaptation._replace(log_size=jnp.where(lost, 0, adaptation.log_size))
    return old._replace(
        metric=metric.restart(lost, old.point.grad_norm, scales), adaptation=adaptation
    )


def _refresh_if_due(
    problem: Problem, old: Iterate, active: jax.Array, newton: Any
) -> tuple[Iterate, jax.Array, Any]:
    """Measure H again if that is worth its cost, or asked for, or if the last step failed."""
    tally, point, metric, adaptation, reviews = old
    policy = schedule.policy(problem, point, metric.plan)
    slow, reviewed = schedule.refresh_is_due(reviews, tally.count, point.grad_norm, policy)
    if isinstance(metric.memory, Dense) and not metric.is_full_rank:
        # A refresh replaces the matrix, which after twice the rank in steps knows more than it.
        slow &= (tally.count <= 2 * metric.rank) | (reviews.previous == 0)
    exact = newton | (tally.failures == 1)
    due = active & (slow | exact)

    def measure(carry: tuple[Metric, Any]) -> tuple[Metric, Any]:
        stale, hessian = carry
        if metric.is_full_rank:
            return refresh.whole(problem, point, stale, exact)
        if adaptation is None:
            stale = _with_scales_from_pairs(problem, stale._replace(memory=metric.memory))
        return refresh.partial(problem, point, stale, policy.least_gap), hessian

    # Eigenvectors have no derivative where eigenvalues meet, and a minimum does not need one.
    blank = refresh.HessianInfo(jnp.array(False), *[jnp.zeros_like(point.loss)] * 2)
    start = metric._replace(memory=None), blank if metric.is_full_rank else None
    fresh, hessian = lanes.when(due, lambda carry: jax.lax.stop_gradient(measure(carry)), start)
    fresh = fresh._replace(memory=metric.memory)
    found = due & (fresh.has_curvature | (fresh.damping != metric.damping))
    # Pairs from other points add to a part of the Hessian, but would overrule the whole.
    if metric.is_full_rank or adaptation is None:
        fresh = fresh.without_memory(found)
    elif isinstance(metric.memory, Dense):
        fresh = fresh.without_memory(due & fresh.has_curvature)
    reviews = lanes.select(active, reviewed, reviews)
    reviews = schedule.postpone(reviews, tally.count, due & ~fresh.has_curvature)
    if adaptation is not None:
        adaptation = adaptation.after_refresh(metric, fresh, found)
    tally = tally._replace(num_hvps=tally.num_hvps + jnp.where(due, metric.rank, 0))
    return Iterate(tally, point, fresh, adaptation, reviews), due, hessian


def _with_scales_from_pairs(problem: Problem, metric: Metric) -> Metric:
    """Return what a named rank starts a refresh from."""
    assert metric.curvature is not None
    if problem.term is not None:
        # The last vector holds no curvature beyond α. A new one may find some on the present face.
        basis = block.with_last(metric.curvature.vectors, block.probe(metric.scales, 0))
        metric = metric._replace(curvature=metric.curvature._replace(vectors=basis))
        if not problem.term.takes_steps:
            return metric
    scales = learning.scales_from_pairs(metric)
    return metric._replace(scales=composite.usable_scales(problem, scales))
