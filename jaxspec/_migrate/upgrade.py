"""Opening a checkpoint whose layout is not today's."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, lanes, pairs, vector
from jaxspec._linalg.balance import Balance
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._linalg.vector import Vector
from jaxspec._methods.equations.newton import NewtonState
from jaxspec._methods.gauss_newton.cheapest import StagedState
from jaxspec._methods.gauss_newton.formed import Formed
from jaxspec._methods.gauss_newton.matrix_free import MatrixFree
from jaxspec._methods.gauss_newton.step import Course, GaussNewtonState
from jaxspec._methods.lbfgs.metric import Dense, Metric
from jaxspec._methods.lbfgs.schedule import RefreshSchedule
from jaxspec._methods.method import State
from jaxspec._migrate import layout
from jaxspec._migrate.layout import Adaptive, LongPairs, SpectralLBFGSState
from jaxspec._problem.problem import Point

Path = tuple[Any, ...]


def upgrade_state(saved: Any, template: Any) -> Any:
    """Return a checkpoint from an earlier release in the layout of today's state.

    Only a call that leaves its rank, its memory or its method to us needs this. The point, the
    counts, the scales and the pairs carry over, and so does H if its rank is the same. A state that
    already fits is restored as it is.

    Args:
        saved: The checkpoint as nested dicts, as `flax.serialization.msgpack_restore` returns it.
        template: What `init` returns today, or any pytree that holds it where `saved` does.

    Notes:
        - A pickled state needs no conversion. Nor does that of a call with a `rank` and without
          `memory="auto"`, or of `gauss_newton` or `root` with `matrix_free`.
        - The default layout depends on the objective and on the shapes of its data, so give `init`
          the same ones. A dense matrix is learnt again if today's memory is pairs, and so is the
          curvature of a fit that now gets another method.
    """
    return jax.tree.map_with_path(
        lambda path, node: _restore(saved, path, node), template, is_leaf=_may_differ
    )


def _may_differ(node: Any) -> bool:
    """Return whether this is a state whose layout may have been left open."""
    if isinstance(node, SpectralLBFGSState):
        return not isinstance(node.pairs, Pairs)
    return isinstance(node, GaussNewtonState | StagedState | NewtonState)


def _has(node: Any, name: str) -> bool:
    return isinstance(node, Mapping | tuple) and name in getattr(node, "_fields", node)


def _restore(saved: Any, path: Path, node: Any) -> Any:
    if isinstance(node, NewtonState):
        # Up to format 6 every root took Gauss-Newton steps. The next turn evaluates the point.
        names = node._fields if _has(_find(saved, path), "forcing") else ("tally", "point")
        kept = {name: getattr(node, name) for name in names}
        found = jax.tree.map_with_path(lambda more, _: jnp.asarray(_find(saved, path + more)), kept)
        blank = node._replace(measured=jnp.full_like(node.measured, -1))
        return blank._replace(**_check_shapes(found, kept, path))
    structure = _structure(saved, path, node, _vector_of(node)) if _may_differ(node) else node
    old = jax.tree.map_with_path(lambda more, _: jnp.asarray(_find(saved, path + more)), structure)
    if not _may_differ(node) or _shapes(old) == _shapes(node):
        return _check_shapes(old, node, path)
    _check_shapes((old.tally, old.point), (node.tally, node.point), path)
    convert = _convert
    for _ in range(jnp.ndim(node.damping)):  # a batch of states
        convert = jax.vmap(convert)
    return _check_shapes(convert(old, node), node, path)


def _find(saved: Any, path: Path) -> Any:
    for depth, key in enumerate(path):
        name = jax.tree_util.keystr((key,), simple=True)
        if isinstance(saved, list | tuple):
            names = getattr(saved, "_fields", map(str, range(len(saved))))
            saved = dict(zip(names, saved, strict=True))
        if not isinstance(saved, Mapping) or name not in map(str, saved):
            raise ValueError(
                f"`saved` has no {jax.tree_util.keystr(path[: depth + 1])}, which `template` has. "
                "Pass msgpack_restore(checkpoint), and the `init` of the solver that made it."
            )
        saved = next(value for key, value in saved.items() if str(key) == name)
    return saved


def _shapes(tree: Any) -> Any:
    return jax.tree.flatten(jax.tree.map(np.shape, tree))


def _check_shapes(found: Any, template: Any, root: Path) -> Any:
    def check(path: Path, leaf: Any, like: Any) -> Any:
        if np.shape(leaf) != np.shape(like):
            raise ValueError(
                f"`saved` has the shape {np.shape(leaf)} at {jax.tree_util.keystr(root + path)}, "
                f"where `template` has {np.shape(like)}. It was made for other params or options."
            )
        return leaf

    return jax.tree.map_with_path(check, found, template)


def _vector_of(state: State) -> Vector:
    """Return any vector of a state. That of an optimizer has no point."""
    if state.point is not None:
        return state.point.x
    return state.curvature.vectors if state.scaling is None and state.curvature else state.scaling


def _structure(saved: Any, path: Path, template: State, x: Vector) -> State:
    """Return a state with the structure of the saved one, and the template's tally and point."""

    def field(*names: str) -> Any:
        return _find(saved, (*path, *map(jax.tree_util.GetAttrKey, names)))

    def has(*names: str) -> bool:
        return _has(field(*names[:-1]), names[-1])

    common, leaf = (template.tally, template.point), template.damping
    if has("late"):
        bare = template._replace(tally=None, point=None)
        keys = map(jax.tree_util.GetAttrKey, ("early", "late"))
        early, late = (_structure(saved, (*path, key), bare, x) for key in keys)
        return StagedState(*common, leaf, early, late, leaf, leaf)
    if has("course"):
        formed = has("curvature", "factor")
        curvature = (
            Formed(x, leaf, leaf, leaf) if formed else MatrixFree(x, LowRank(leaf, x), leaf, leaf)
        )
        return GaussNewtonState(*common, leaf, curvature, x, Course(*[leaf] * 7), leaf)
    memory: Any = None if field("pairs") is None else Pairs(x, x, leaf, leaf, leaf)
    if has("pairs", "memory"):
        kept = Dense(x, leaf) if has("pairs", "memory", "matrix") else LongPairs(memory)
        memory = Adaptive(kept, Balance(x, leaf), leaf, leaf)
    top = None if field("curvature") is None else LowRank(leaf, x)
    scales = None if field("scaling") is None else x
    return SpectralLBFGSState(
        *common, top, leaf, leaf, scales, memory, RefreshSchedule(leaf, leaf, leaf)
    )


def _convert(saved: State, template: State) -> State:
    """Return a state in the layout of a first one. A method that had not run starts afresh."""
    parts = [saved.early, saved.late] if isinstance(saved, StagedState) else [saved]
    if isinstance(template, StagedState):
        early, late = (_convert_part(parts, each) for each in (template.early, template.late))
        is_late = getattr(saved, "is_late", jnp.array(isinstance(saved, GaussNewtonState)))
        new = template._replace(early=early, late=late, damping=saved.damping, is_late=is_late)
    else:
        new = _convert_part(parts, template)
    return new._replace(tally=saved.tally, point=saved.point)


def _convert_part(parts: list[State], template: State) -> State:
    saved = next((part for part in parts if type(part) is type(template)), None)
    if saved is None:
        return template
    saved = saved._replace(tally=template.tally, point=template.point)
    if _shapes(saved) == _shapes(template):
        return saved
    if isinstance(saved, GaussNewtonState):  # Its next step measures the curvature again.
        course = saved.course._replace(measured=jnp.int32(0))
        return saved._replace(curvature=template.curvature, course=course)
    if (saved.pairs is None) != (template.pairs is None):
        raise ValueError("`saved` and `template` were made with different values of `memory`.")
    somewhere = template.point or Point(_vector_of(template), *[None] * 5)  # type: ignore[arg-type]
    old, blank = (layout.unpack(each._replace(point=somewhere)) for each in (saved, template))
    metric, adaptation = old.metric, old.adaptation
    if adaptation is None and blank.adaptation is not None:
        adaptation = blank.adaptation.with_scales(vector.largest(metric.scales) > 1, metric.scales)
    metric = metric._replace(
        curvature=(metric if metric.rank == blank.metric.rank else blank.metric).curvature,
        memory=_convert_memory(metric, blank.metric.memory),
    )
    new = layout.pack(old._replace(metric=metric, adaptation=adaptation))
    return new._replace(point=template.point)


def _convert_memory(old: Metric, blank: Dense | Pairs | None) -> Dense | Pairs | None:
    if not isinstance(old.memory, Pairs):  # A matrix does not remember its pairs.
        return old.memory if isinstance(blank, Dense) else blank
    if isinstance(blank, Pairs):
        return pairs.replay(old.memory, blank)
    axes = block.identity(old.scales, vector.size(old.scales))
    matrix = jax.vmap(lambda axis: old.solve(old.precondition, axis)[0])(axes)
    # W is zero in the place of a boolean leaf, whose rows the matrix must not have.
    valid = (old.damping > 0) & (vector.least(old.scales) > 0)
    return lanes.select(valid, Dense(matrix, jnp.int32(len(old.memory.products))), blank)
