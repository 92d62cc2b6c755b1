"""The settings under which the library's own code runs, and the way back to the user's.

JAX's debugging modes are for the user's functions. Our code broadcasts vectors over blocks, and
makes a NaN wherever a `where` will discard it, so it runs with them off.

A `vmap` over an explicit mesh axis needs a sharding rule for every operation, and JAX lacks many.
So we leave to the compiler each explicit axis that no input is visibly sharded along.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding

from jaxspec._tracing.leaves import jax_arrays

T = TypeVar("T")


def checks_nans() -> bool:
    """Return whether `jax.debug_nans` is on."""
    return bool(jax.debug_nans.value)


def is_debugging() -> bool:
    """Return whether any of JAX's debugging modes is on."""
    return checks_nans() or bool(jax.debug_infs.value or jax.config.values["jax_disable_jit"])


@contextlib.contextmanager
def _modes(rank_promotion: Any, nans: bool, infs: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.numpy_rank_promotion(rank_promotion))
        # A compiled program is checked only by its outputs, which should stay so.
        if jax.config.values["jax_disable_jit"]:
            stack.enter_context(jax.debug_nans(nans))
            stack.enter_context(jax.debug_infs(infs))
        yield


def relaxed() -> contextlib.AbstractContextManager[None]:
    """Return the context for the library's own code."""
    return _modes("allow", False, False)


def _explicit_mesh(tree: Any) -> AbstractMesh | None:
    meshes = [
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(x).sharding.mesh for x in jax_arrays(tree)),
    ]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _moved(tree: T, mesh: AbstractMesh) -> T:
    """Return the arrays as they are, but typed for another kind of mesh."""

    def move(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        return jax.reshard(leaf, NamedSharding(mesh, jax.typeof(leaf).sharding.spec))

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(move, tree)


def _call_on(inner: AbstractMesh, outer: AbstractMesh, function: Callable[..., T], *args: Any) -> T:
    with jax.sharding.use_abstract_mesh(inner):
        result = function(*_moved(args, inner))
    return _moved(result, outer)


_outer: contextvars.ContextVar[AbstractMesh | None] = contextvars.ContextVar("outer", default=None)


def run_own(function: Callable[..., T], *args: Any) -> T:
    """Call a function of the library's, given all the arrays that it reads."""
    mesh = _explicit_mesh(args)
    used = {
        name for x in jax_arrays(args) for name in jax.tree.leaves([*jax.typeof(x).sharding.spec])
    }
    unused = [] if mesh is None else [name for name in mesh.explicit_axes if name not in used]
    with relaxed():
        if mesh is None:
            return function(*args)
        if not unused:  # Constants must be on the inputs' mesh, even if the user has set none.
            with jax.sharding.use_abstract_mesh(mesh):
                return function(*args)
        token = _outer.set(mesh)
        try:
            inner = mesh.update_axis_types(dict.fromkeys(unused, AxisType.Auto))
            return _call_on(inner, mesh, function, *args)
        finally:
            _outer.reset(token)


def as_users(function: Callable[..., T]) -> Callable[..., T]:
    """Return a user's function that runs under the present settings wherever it is called."""
    modes = jax.numpy_rank_promotion.value, checks_nans(), jax.debug_infs.value

    def call(*args: Any) -> T:
        mesh = _outer.get()
        with _modes(*modes):
            if mesh is None:
                return function(*args)
            return _call_on(mesh, jax.sharding.get_abstract_mesh(), function, *args)

    return call
