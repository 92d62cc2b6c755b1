"""What the command line asked for, as every suite's ``run`` receives it."""

import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax.typing import DTypeLike

from benchmarks.data import Folder, MissingDataError

T = TypeVar("T")


def log(message: str) -> None:
    """Report progress on stderr, which leaves stdout to the tables."""
    print(message, file=sys.stderr, flush=True)


class Options(NamedTuple):
    out: Path
    data: Folder = None
    only: tuple[str, ...] = ()
    solvers: tuple[str, ...] = ()
    fresh: bool = False

    def chosen(self, solvers: Mapping[str, T]) -> dict[str, T]:
        """Return the solvers that ``--solvers`` names, or all."""
        chosen = {name: solvers[name] for name in solvers if name in (self.solvers or solvers)}
        if not chosen:
            log(f"--solvers names none of: {', '.join(solvers)}")
        return chosen

    def build(
        self,
        builders: Mapping[str, Callable[[Folder, DTypeLike], T]],
        dtype: DTypeLike = jnp.float64,
    ) -> Iterator[T]:
        """Yield the problems that ``--only`` names, or all, skipping those without data."""
        names = [name for name in builders if name in (self.only or builders)]
        if not names:
            log(f"--only names none of: {', '.join(builders)}")
        for name in names:
            try:
                problem = builders[name](self.data, dtype)
            except MissingDataError as error:
                log(f"{name}: skipped, {error}")
                continue
            log(f"{name}: running")
            yield problem
