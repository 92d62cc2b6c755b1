"""Wall-clock timing of several calls side by side."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float
    output: Any


def time_once(call: Callable[[], Any]) -> Timing:
    start = time.perf_counter()
    output = call()
    return Timing(time.perf_counter() - start, output)


def best_times(
    calls: Mapping[str, Callable[[], Any]],
    budget: float = 1.0,
    max_repeats: int = 30,
) -> dict[str, Timing]:
    """Return each call's best time, repeating it until it has used ``budget`` seconds.

    The calls take turns, in an order that reverses every round, so that neither a busy spell of
    the machine nor the threads that one call leaves spinning always fall on the same rival.
    """
    best: dict[str, Timing] = {}
    spent = dict.fromkeys(calls, 0.0)
    order = list(calls)
    for _ in range(max_repeats):
        for name in order:
            timing = time_once(calls[name])
            spent[name] += timing.seconds
            if name not in best or timing.seconds < best[name].seconds:
                best[name] = timing
        order = [name for name in reversed(order) if spent[name] < budget]
    return best


def kernels(program: Any) -> int:
    """Return a compiled program's fusions, which set its time to compile on any machine."""
    return kernels_in(str(program.as_text()))


def kernels_in(text: str) -> int:
    """Return those in a compiled program's text."""
    return text.count(" fusion(")
