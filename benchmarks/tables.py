"""The tables of docs/benchmarks.md: for each, its problems, solvers, measure and layout.

A name may start with a group, as in ``small/carbon`` or ``jaxspec/tol``. The command line takes
the whole name or either part.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import optax

import jaxspec
from benchmarks import (
    constrained,
    cutest,
    degenerate,
    fits,
    fitters,
    measure,
    minibatch,
    nist,
    peers,
    planted,
    problems,
    report,
    systems,
)
from benchmarks.data import Folder
from benchmarks.heldout import HELDOUT
from benchmarks.jobs import JOBS
from benchmarks.measure import OURS, Row, Solvers
from benchmarks.peers import jitted
from benchmarks.problems import Box, Builder, Case
from benchmarks.report import by_problem, field, ratio, times

Builders = Mapping[str, Callable[[Folder], Any]]
DEFAULTS, TOL = "jaxspec/defaults", "jaxspec/tol"
PEERS = {"optax": peers.optax_lbfgs, "scipy": peers.scipy_lbfgsb}


class Table(NamedTuple):
    problems: Builders | Callable[[], Builders]  # a function, if even the names are slow to get
    solvers: Solvers
    measure: Callable[[Any, Solvers], Row]
    layout: report.Layout
    is_timed: bool = True  # If so, a problem's solvers must run together to be compared.


def _with_more_steps(build: Builder, folder: Folder) -> Case:
    return build(folder)._replace(max_steps=10_000)


def _jobs(builders: Mapping[str, Builder]) -> Builders:
    return {name: partial(_with_more_steps, build) for name, build in builders.items()}


def _first_calls(builders: Builders, solvers: Solvers, *ratios: report.Column) -> Table:
    # The problem is handed over unbuilt, since each new process builds it.
    unbuilt = {name: partial(partial, build) for name, build in builders.items()}
    layout = by_problem(*times(solvers, "s", " ({kernels})"), *ratios)
    return Table(unbuilt, solvers, measure.first_calls, layout)


def _race(builders: Builders, solvers: Solvers, *ratios: report.Column) -> Table:
    return Table(builders, solvers, measure.race, by_problem(*times(solvers), *ratios))


def _first() -> Table:
    solvers = {
        DEFAULTS: peers.first_minimize,
        "jaxspec/jit": partial(peers.first_minimize, jit=True),
        "optax": peers.first_optax,
    }
    return _first_calls(
        _jobs(JOBS), solvers, ratio(DEFAULTS, "optax"), ratio("jaxspec/jit", "optax")
    )


def _leaves() -> Table:
    boxes = {"free": None, "box": Box(-0.02, 0.02)}
    builders = {name: partial(problems.leaves, box) for name, box in boxes.items()}
    solvers = {f"jaxspec/leaves-{n}": partial(peers.first_minimize, leaves=n) for n in (1, 200)}
    return _first_calls(builders, solvers, ratio("jaxspec/leaves-200", "jaxspec/leaves-1"))


def _first_squares() -> Table:
    small = {name: build for name, build in fits.SQUARES.items() if name.startswith("small/")}
    solvers = {OURS: fitters.first_least_squares, "optimistix": fitters.first_optimistix}
    return _first_calls(small, solvers, ratio(OURS, "optimistix"))


def _warm(builders: Mapping[str, Builder]) -> Table:
    solvers = {DEFAULTS: jitted(peers.with_defaults), TOL: jitted(peers.with_tol), **PEERS}
    ratios = ratio("optax", DEFAULTS), ratio("optax", TOL), ratio(list(PEERS), DEFAULTS)
    return _race(_jobs(builders), solvers, *ratios)


def _batches() -> Table:
    bounded, free, loop = "jaxspec/vmap", "jaxspec/unbounded", "jaxspec/loop"
    solvers = {
        bounded: peers.batched,
        free: partial(peers.batched, is_bounded=False),
        loop: partial(peers.batched, is_loop=True),
    }
    layout = by_problem(
        field("held", bounded, "{held:.0%}"),
        field("succeeded", bounded, "{succeeded}"),
        field("worse", bounded, "{worse}"),
        *times(solvers),
        ratio(bounded, free),
        ratio(bounded, loop),
    )
    return Table(fits.BATCHES, solvers, measure.batches, layout)


def _statuses() -> Table:
    groups = {"planted": planted.TERMS, "degenerate": degenerate.FAMILIES}
    families = {
        f"{group}/{name}": lambda folder, name=name: name
        for group, names in groups.items()
        for name in names
    }
    solvers = {f"jaxspec/{dtype}": dtype for dtype in planted.ACCURACY}
    columns = [
        field(header, solver, template)
        for solver, dtype in solvers.items()
        for header, template in [
            (f"right in {dtype}", "{right} of {runs}"),
            ("false successes", "{false success}"),
            ("wrong derivatives", "{wrong derivative}"),
        ]
    ]
    layout = by_problem(*columns, means=False)
    return Table(families, solvers, measure.in_turn(measure.statuses), layout, is_timed=False)


def _nist() -> Table:
    solvers = {
        "jaxspec/curve_fit": fitters.nist_curve_fit,
        "jaxspec/minimize": fitters.nist_minimize,
        "scipy/least_squares": fitters.nist_scipy_least_squares,
        "scipy/BFGS": fitters.nist_scipy_bfgs,
    }
    layout, judge = partial(report.certified, solvers), measure.in_turn(measure.certified)
    return Table(nist.REGRESSIONS, solvers, judge, layout, is_timed=False)


def _cutest() -> Table:
    solvers = {OURS: jitted(peers.with_tol), **PEERS}
    layout = partial(report.solved, solvers, list_misses=True)
    judge = measure.in_turn(measure.solves)
    return Table(cutest.minimisations, solvers, judge, layout, is_timed=False)


def _equations() -> Table:
    solvers = {OURS: fitters.root, "scipy": fitters.scipy_root}
    layout, judge = partial(report.solved, solvers), measure.in_turn(measure.finds_root)
    return Table(cutest.equations, solvers, judge, layout, is_timed=False)


def _constrained() -> Table:
    solvers = constrained.SOLVERS
    layout = by_problem(*times(solvers), ratio("SLSQP", OURS), means=False)
    return Table(constrained.JOBS, solvers, measure.constrained, layout)


def _first_constrained() -> Table:
    limited, free = "jaxspec/constrained", "jaxspec/free"
    solvers = {limited: constrained.first_call, free: partial(constrained.first_call, is_free=True)}
    return _first_calls(constrained.JOBS, solvers, ratio(limited, free))


def _systems() -> Table:
    solvers = systems.SYSTEM_SOLVERS
    plain = [name for name in solvers if name != OURS]
    layout = by_problem(*times(solvers), ratio(plain, OURS), means=False)
    return Table(systems.SYSTEMS, solvers, measure.large_roots, layout)


def _layers() -> Table:
    solvers = systems.LAYER_SOLVERS
    rivals = [name for name in solvers if name not in (DEFAULTS, TOL)]
    layout = by_problem(*times(solvers), ratio(rivals, DEFAULTS), ratio(rivals, TOL), means=False)
    return Table(systems.LAYERS, solvers, measure.layer_gradients, layout)


def _programs() -> Table:
    layout, judge = partial(report.feasible, constrained.SOLVERS), measure.in_turn(measure.ends_at)
    return Table(cutest.programs, constrained.SOLVERS, judge, layout, is_timed=False)


def _smooth() -> Table:
    drop_in = jitted(peers.optax_loop, make=jaxspec.optimizers.lbfgs)
    solvers = {OURS: jitted(peers.with_tol), "jaxspec/drop-in": drop_in, **PEERS}
    ratios = ratio(list(PEERS), OURS), ratio("optax", "jaxspec/drop-in")
    return _race(problems.SMOOTH, solvers, *ratios)


def _composite() -> Table:
    rivals = {"fista": peers.fista, "scipy": peers.scipy_lbfgsb, "sklearn": peers.scikit_learn}
    solvers = {OURS: jitted(peers.with_tol), **rivals}
    return _race(problems.COMPOSITE, solvers, ratio(list(rivals), OURS))


def _slack() -> Table:
    free = jitted(peers.with_defaults)
    solvers = {
        "jaxspec/free": free,
        "jaxspec/box": lambda case: free(case._replace(term=Box(-1e6, 1e6))),
    }
    return _race(JOBS, solvers, ratio("jaxspec/box", "jaxspec/free"))


def _squares() -> Table:
    solvers = {
        "jaxspec/least_squares": fitters.least_squares,
        "jaxspec/minimize": fitters.minimize,
        "scipy": fitters.scipy_least_squares,
        "optimistix": fitters.optimistix_lm,
    }
    ours, *others = solvers
    layout = by_problem(*times(solvers), ratio(others, ours))
    return Table(fits.SQUARES, solvers, measure.squares, layout)


def _pinn() -> Table:
    seeds = {f"seed-{seed}": partial(problems.poisson_network, seed) for seed in range(3)}
    layout = by_problem(
        field("loss", "broyden", "{value:.1e}"),
        field("Broyden's gradients", "broyden", "{grads}"),
        field("jaxspec's", OURS, "{grads}"),
        *times(["broyden", OURS], "s"),
        ratio("broyden", OURS),
    )
    return Table(seeds, {OURS: peers.with_tol}, measure.match_broyden, layout)


def _minibatches() -> Table:
    rivals = {"sgd": partial(optax.sgd, momentum=0.9), "adam": optax.adam}
    solvers = {OURS: jaxspec.optimizers.sgd, **rivals}
    runs = [*solvers, *(f"{name}, equal time" for name in rivals)]
    losses = [field(name, name, "{excess:.3g}") for name in runs]
    layout = by_problem(
        field("epochs", OURS, "{epochs}"), *losses, ratio(OURS, "adam"), means=False
    )
    return Table(minibatch.TASKS, solvers, measure.training, layout)


def _saddles() -> Table:
    solvers = {
        "jaxspec/escape": jitted(peers.with_tol, escape_saddles=True),
        "jaxspec/plain": jitted(peers.with_tol),
        "trust-exact": peers.scipy_trust_exact,
        "optax": peers.optax_lbfgs,
    }
    cost = ratio("jaxspec/escape", "jaxspec/plain")
    layout = by_problem(*times(solvers, note=" ({value:.4g})"), cost, means=False)
    return Table(problems.SADDLES, solvers, measure.saddles, layout)


def _growth() -> Table:
    sizes = {f"1e{power}": partial(problems.chain, power) for power in (5, 6)}
    solvers = {OURS: jitted(peers.with_tol), "optax": peers.optax_lbfgs}
    memory = [field(f"{name}'s memory / n", name, "{memory:.0f}") for name in solvers]
    layout = by_problem(*times(solvers), ratio(OURS, "optax"), *memory, means=False)
    return Table(sizes, solvers, measure.step_costs, layout)


def _inverse() -> Table:
    solvers = {OURS: jaxspec.inverse_hessian_product, "cg": peers.conjugate_gradients}
    layout = by_problem(*times(solvers, note=" ({error:.0e})"), ratio("cg", OURS), means=False)
    return Table(problems.LINEAR_SYSTEMS, solvers, measure.inverse_products, layout)


# The timed tables come first, since the others can share the machine. Each kind is in the order
# of its weight in the README.
TABLES = {
    "first": _first(),
    "leaves": _leaves(),
    "jobs": _warm(JOBS),
    "batches": _batches(),
    "heldout": _warm(HELDOUT),
    "first-squares": _first_squares(),
    "smooth": _smooth(),
    "composite": _composite(),
    "slack": _slack(),
    "pinn": _pinn(),
    "minibatches": _minibatches(),
    "squares": _squares(),
    "constrained": _constrained(),
    "first-constrained": _first_constrained(),
    "systems": _systems(),
    "layers": _layers(),
    "saddles": _saddles(),
    "growth": _growth(),
    "inverse": _inverse(),
    "statuses": _statuses(),
    "nist": _nist(),
    "cutest": _cutest(),
    "equations": _equations(),
    "programs": _programs(),
}
