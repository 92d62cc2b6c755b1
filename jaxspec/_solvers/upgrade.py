"""Opening a checkpoint whose layout is not today's."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec._linalg import block, lanes, pairs, vector
from jaxspec._linalg.lowrank import LowRank
from jaxspec._linalg.pairs import Pairs
from jaxspec._solvers import scales_in_basis
from jaxspec._solvers.lbfgs import SpectralLBFGSState
from jaxspec._solvers.memory import Dense, LongPairs
from jaxspec._solvers.preconditioner import Preconditioner


def upgrade_state(saved: Any, template: Any) -> Any:
    """Return a checkpoint from an earlier release in the layout of today's state.

    Only `spectral_lbfgs`, `minimize` and `optimizers.lbfgs` without a named rank need this. The
    point, the counts, the scales and the pairs carry over, and so does H if its rank is the same.
    A state that already fits is restored as it is.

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
    def field(name: str) -> Any:
        return _find(saved, (*path, jax.tree_util.GetAttrKey(name)))

    ring = field("pairs") if _may_differ(node) else None
    is_new = ring is not None and "memory" in getattr(ring, "_fields", ring)
    if not _may_differ(node) or is_new or (ring is None) != (node.pairs is None):
        return _check_shapes(_arrays(saved, node, path), node, path)
    # Only the structure of this layout matters.
    x = node.scaling if node.point is None else node.point.x
    layout = node._replace(
        curvature=None if field("curvature") is None else LowRank(node.scale, x),
        scaling=None if field("scaling") is None else x,
        pairs=None if ring is None else Pairs(x, x, *[node.scale] * 3),
    )
    old = _arrays(saved, layout, path)
    _check_shapes(old[:2], node[:2], path)
    convert = _convert
    for _ in range(jnp.ndim(node.scale)):  # a batch of states
        convert = jax.vmap(convert)
    return _check_shapes(convert(old, node), node, path)


def _convert(old: Any, blank: Any) -> SpectralLBFGSState:
    """Return a state of format 1 or 2 in the layout of a blank one."""
    ranks = [0 if each.curvature is None else len(each.curvature.values) for each in (old, blank)]
    kept = old.curvature if ranks[0] == ranks[1] else blank.curvature
    if blank.pairs is None:
        return old._replace(curvature=kept)

    scales = blank.scaling if old.scaling is None else old.scaling
    if old.scaling is None and old.curvature is not None:
        # With a prox, W may have displaced one vector, and then H's basis is not whole.
        scales = scales_in_basis.read(old.curvature.vectors)
        kept = lanes.select(vector.largest(scales) > 1, blank.curvature, kept)
    learnt = blank.pairs._replace(
        memory=_convert_pairs(old._replace(scaling=scales), blank.pairs.memory),
        balance=blank.pairs.balance._replace(scales=scales),
        scaled=vector.largest(scales) > 1,
    )
    return old._replace(curvature=kept, scaling=scales, pairs=learnt)


def _convert_pairs(old: Any, blank: Dense | LongPairs) -> Dense | LongPairs:
    if isinstance(blank, LongPairs):
        return LongPairs(pairs.replay(old.pairs, blank.pairs))
    initial = Preconditioner(old.curvature, old.damping, old.scale, old.scaling)
    axes = block.identity(old.scaling, vector.size(old.scaling))
    matrix = jax.vmap(lambda axis: pairs.solve(old.pairs, initial.apply, axis)[0])(axes)
    # W is zero in the place of a boolean leaf, whose rows the matrix must not have.
    valid = (old.damping > 0) & (vector.least(old.scaling) > 0)
    return lanes.select(valid, Dense(matrix, jnp.int32(len(old.pairs.products))), blank)
