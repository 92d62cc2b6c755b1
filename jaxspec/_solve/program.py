"""A solve as one program, as it runs under `jit`."""

import functools

import jax

from jaxspec._linalg import lanes, vector
from jaxspec._linalg.packing import Packed
from jaxspec._solve import descent, escape, loop
from jaxspec._solve.call import Call, Setup
from jaxspec._solve.descent import End
from jaxspec._solve.escape import Escapes
from jaxspec._solve.loop import Progress, Task
from jaxspec._solve.result import Result
from jaxspec._solve.watch import Bar
from jaxspec._tracing import compiled, show_to_checkify, without_derivatives


@compiled
def solve(call: Call) -> Result:
    """Run a solve without a pause."""
    bar = Bar() if call.options.progress else None
    setup, sizes = Setup(call, bar), []
    task, problem = setup.task, setup.problem
    if jax.config.values["jax_disable_jit"]:
        problem.start(setup.x0)  # The loop is traced even so. This lets a debugger in.

    def descend_and_escape(carry: tuple[Progress, Escapes]) -> tuple[Progress, Escapes]:
        return escape.examine(task, *_descend(task, carry[0]), carry[1])

    def whole() -> Result:
        start = setup.begin()
        sizes.append(vector.size(start.state))
        if not call.options.escape_saddles:
            return setup.result(descent.outcome(task, *_descend(task, start)))
        carry = start, escape.begin(task, start)
        escapes = lanes.loop(lambda carry: carry[1].going, descend_and_escape, carry)[1]
        return setup.result(escapes.end, escapes.min_eigenvalue)

    if bar is not None or call.options.has_callback:  # Those follow all lanes step by step.
        result = without_derivatives(whole)
        if bar is not None:
            bar.show_from_program(result.num_steps, result.num_steps, result.grad_norm, last=True)
        return setup.for_user(result)
    result = without_derivatives(whole, lambda pure: setup.in_groups(pure, sizes.pop()))
    for x in (problem.project(setup.x0), result.params):
        show_to_checkify(functools.partial(problem.objective.value, x))
    return setup.for_user(result)


def _descend(task: Task, start: Progress) -> tuple[Progress, End]:
    """Return the progress after the method's own steps, and the end of any that finish them."""
    own = loop.run(task, Packed.of(start)).unpacked()
    if not loop.needs_finish(task, own):
        return own, End.of(task, own)

    def finish(_: End) -> End:
        begun = Packed.of(descent.begin_finish(task, own))
        return End.of(task, own, loop.run(descent.finishing(task, own.first.x), begun).unpacked())

    return own, lanes.when_any(descent.is_unfinished(task, own), finish, End.of(task, own))
