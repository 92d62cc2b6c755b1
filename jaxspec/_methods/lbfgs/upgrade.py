"""Opening a checkpoint whose layout is not today's."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, lanes, pairs, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._methods.lbfgs import layout
from jaxspec._methods.lbfgs.layout import LongPairs, SpectralLBFGSState
from jaxspec._methods.lbfgs.metric import Dense, Metric


def upgrade_state(saved: Any, template: Any) -> Any:
    """Return a checkpoint from an earlier release in the layout of today's state.

    Only `spectral_lbfgs`, `minimize` and `optimizers.lbfgs` without a named rank, or with
    `memory="auto"`, need this. The point, the counts, the scales and the pairs carry over, and so
    does H if its rank is the same. A state that already fits is restored as it is.

    Args:
        saved: The checkpoint as nested dicts, as `flax.serialization.msgpack_restore` returns it.
        template: What `init` returns today, or any pytree that holds it where `saved` does.
    """
    return jax.tree.map_with_path(
        lambda path, node: _restore(saved, path, node), template, is_leaf=_may_differ
    )


def _find(saved: Any, path: tuple[Any, ...]) -> Any:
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


def _may_differ(node: Any) -> bool:
    """Return whether this is a state whose rank may have been left open."""
    return isinstance(node, SpectralLBFGSState) and not isinstance(node.pairs, Pairs)


def _arrays(saved: Any, template: Any, root: tuple[Any, ...]) -> Any:
    """Return the template's structure with the saved arrays, whatever their shapes."""
    return jax.tree.map_with_path(lambda path, _: jnp.asarray(_find(saved, root + path)), template)


def _check_shapes(found: Any, template: Any, root: tuple[Any, ...]) -> Any:
    def check(path: Any, leaf: Any, like: Any) -> Any:
        if np.shape(leaf) != np.shape(like):
            raise ValueError(
                f"`saved` has the shape {np.shape(leaf)} at {jax.tree_util.keystr(root + path)}, "
                f"where `template` has {np.shape(like)}. It was made for other params or options."
            )
        return leaf

    return jax.tree.map_with_path(check, found, template)


def _restore(saved: Any, path: tuple[Any, ...], node: Any) -> Any:
    structure = _saved_structure(saved, path, node) if _may_differ(node) else node
    old = _arrays(saved, structure, path)
    if not _may_differ(node) or _shapes(old) == _shapes(node):
        return _check_shapes(old, node, path)
    _check_shapes((old.tally, old.point), (node.tally, node.point), path)
    convert = _convert
    for _ in range(jnp.ndim(node.scale)):  # a batch of states
        convert = jax.vmap(convert)
    return _check_shapes(convert(old, node), node, path)


def _shapes(tree: Any) -> Any:
    return jax.tree.flatten(jax.tree.map(np.shape, tree))


def _saved_structure(saved: Any, path: tuple[Any, ...], template: Any) -> Any:
    """Return a state with the structure of the saved one, if that can be converted."""

    def field(*names: str) -> Any:
        return _find(saved, (*path, *map(jax.tree_util.GetAttrKey, names)))

    def has(node: Any, name: str) -> bool:
        return name in getattr(node, "_fields", node)

    memory = field("pairs")
    if (memory is None) != (template.pairs is None):
        return template
    x = template.scaling if template.point is None else template.point.x
    ring = Pairs(x, x, *[template.scale] * 3)
    if memory is None:
        pairs = None
    elif not has(memory, "memory"):
        pairs = ring
    elif has(field("pairs", "memory"), "matrix"):
        return template
    else:
        pairs = template.pairs._replace(memory=LongPairs(ring))
    return template._replace(
        curvature=None if field("curvature") is None else LowRank(template.scale, x),
        scaling=None if field("scaling") is None else x,
        pairs=pairs,
    )


def _convert(saved: Any, template: Any) -> SpectralLBFGSState:
    """Return a state that has pairs or no memory in the layout of a blank one."""
    if template.pairs is None:
        same_rank = layout.plan_of(saved).rank == layout.plan_of(template).rank
        return saved._replace(curvature=(saved if same_rank else template).curvature)
    old = layout.unpack(saved, like=template.scaling)
    blank, habits, metric = layout.unpack(template), old.habits, old.metric
    assert blank.habits is not None
    if habits is None:
        habits = blank.habits.with_scales(vector.largest(metric.scales) > 1, metric.scales)
    metric = metric._replace(
        curvature=(metric if metric.rank == blank.metric.rank else blank.metric).curvature,
        memory=_convert_pairs(metric, blank.metric.memory),
    )
    return layout.pack(old._replace(metric=metric, habits=habits))


def _convert_pairs(old: Metric, blank: Any) -> Dense | Pairs:
    assert isinstance(old.memory, Pairs)
    if isinstance(blank, Pairs):
        return pairs.replay(old.memory, blank)
    axes = block.identity(old.scales, vector.size(old.scales))
    matrix = jax.vmap(lambda axis: old.solve(old.precondition, axis)[0])(axes)
    # W is zero in the place of a boolean leaf, whose rows the matrix must not have.
    valid = (old.damping > 0) & (vector.least(old.scales) > 0)
    return lanes.select(valid, Dense(matrix, jnp.int32(len(old.memory.products))), blank)
