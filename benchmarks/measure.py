"""Run solvers on a problem, time them, and judge their answers without taking their word.

A measure takes a problem and solvers by name, and returns a record of plain numbers for each.
"""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxspec
from benchmarks import broyden, degenerate, fitters, minibatch, nist, peers, planted, systems
from benchmarks.constrained import Program
from benchmarks.cutest import Equations
from benchmarks.fits import Batch, Squares
from benchmarks.peers import Outcome, Run, Solver
from benchmarks.problems import Case, LinearSystem

OURS = "jaxspec"
Record = dict[str, Any]
Row = dict[str, Record]
Solvers = Mapping[str, Any]

# The harness's gradient is another program than the solver's, and rounds differently.
_RECHECK_SLACK = 2.0
_COST_SLACK = 1e-6  # of a cost above the least that any solver found
_CHECKED_LANES = 50  # of a batch, which SciPy solves too
_BROYDEN_STEPS, _STEPS_TO_MATCH = 2000, 3500
_PLANTED_SEEDS, _DEGENERATE_SEEDS = {2: 60, 12: 60, 300: 10}, 100
_RIGHT_DIGITS = {"float64": 6, "float32": 4}
_SLOW_GRADIENT = 5e-3  # seconds, beyond which a CUTEst problem is left out
_ROOT_TOL = 1e-8
FEASIBLE, SAME_VALUE = 1e-6, 1e-5  # a violation, and a share of the least value or of 1
_STATIONARY = 1e-4  # of the gradient or of 1, what no multipliers may leave of it


def configure_jax() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


class Timing(NamedTuple):
    seconds: float
    output: Any


def time_once(call: Run) -> Timing:
    start = time.perf_counter()
    output = jax.block_until_ready(call())
    return Timing(time.perf_counter() - start, output)


def best_times(
    calls: Mapping[str, Run], budget: float = 1.0, max_repeats: int = 30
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


def _prepare_and_time(problem: Any, solvers: Solvers) -> dict[str, Timing]:
    runs = {name: solver(problem) for name, solver in solvers.items()}
    return best_times({name: run for name, run in runs.items() if run is not None})


def _timed(seconds: float, reached: bool = True, counts: bool = True, **more: Any) -> Record:
    """Return the record of a run that met its tolerance, at a value that counts, or did not."""
    return {"seconds": seconds, "reached": bool(reached), "counts": bool(counts), **more}


def _work(outcome: Outcome) -> Record:
    return {"steps": int(outcome.steps), "grads": int(outcome.grads), "hvps": int(outcome.hvps)}


def _near_best(value: float, values: Iterable[float], tol: float) -> bool:
    """Say whether ``value`` is as good as the best of ``values``, and so no other optimum."""
    best = min(filter(np.isfinite, values), default=np.nan)
    return bool(np.isfinite(value) and value <= best + 0.05 * abs(best) + max(1e-6, tol**2))


def _judge(case: Case, timings: Mapping[str, Timing]) -> Row:
    checked = {name: case.check(timing.output.params) for name, timing in timings.items()}
    row = {}
    for name, (seconds, outcome) in timings.items():
        value, norm = checked[name]
        reached = norm <= case.tol * (_RECHECK_SLACK if outcome.claimed else 1)
        counts = _near_best(value, [each for each, _ in checked.values()], case.tol)
        row[name] = _timed(seconds, reached, counts, value=value, norm=norm, **_work(outcome))
    return row


def race(case: Case, solvers: Solvers) -> Row:
    """Time the warm calls, and recompute each final value and gradient."""
    return _judge(case, _prepare_and_time(case, solvers))


class Ratio(NamedTuple):
    value: float
    lower_bound: bool


def time_ratio(row: Row, above: Iterable[str], below: str) -> Ratio | None:
    """Return the best time of ``above`` over that of ``below``, or None if ``below`` failed.

    A peer that gave up early at a good value still sets the time, so the ratio errs against us.
    """
    ours, rivals = row.get(below), [row[name] for name in above if row.get(name)]
    if not (ours and ours["reached"] and ours["counts"] and rivals):
        return None
    counted = [run for run in rivals if run["counts"]] or rivals
    best = min(counted, key=lambda run: run["seconds"])
    return Ratio(best["seconds"] / ours["seconds"], not (best["reached"] and best["counts"]))


def _live_kernels() -> int:
    """Return the fusions compiled so far, which set the time to compile on any machine."""
    programs = jax.extend.backend.get_backend().live_executables()
    return sum(each.hlo_modules()[0].to_string().count(" fusion(") for each in programs)


def _first_call(build: Callable[[], Any], solver: Callable[[Any], Run]) -> Record:
    configure_jax()
    call = solver(build())
    before = _live_kernels()
    return _timed(time_once(call).seconds, kernels=_live_kernels() - before)


def first_calls(build: Callable[[], Any], solvers: Solvers) -> Row:
    """Time each solver's first call, in a new process that has made its imports and its data."""
    row = {}
    for name, solver in solvers.items():
        with multiprocessing.get_context("spawn").Pool(1) as process:
            row[name] = process.apply(_first_call, (build, solver))
    return row


def _count_worse(batch: Batch, values: np.ndarray) -> int:
    """Return in how many of the first lanes L-BFGS-B finds a lower value."""
    value_and_grad = jax.jit(jax.value_and_grad(batch.fun))
    solve = partial(scipy.optimize.minimize, jac=True, bounds=scipy.optimize.Bounds(*batch.box))

    def objective(x: np.ndarray, row: jax.Array) -> Any:
        return jax.device_get(value_and_grad(x, row))

    rows = batch.rows[:_CHECKED_LANES]
    least = np.array([solve(objective, batch.x0, (row,), tol=0).fun for row in rows])
    return int(np.sum(~(values[:_CHECKED_LANES] <= least + 1e-6 * abs(least))))


def batches(batch: Batch, solvers: Solvers) -> Row:
    row = {}
    for name, (seconds, output) in _prepare_and_time(batch, solvers).items():
        params, values, success = jax.device_get(output)
        held = np.any((params == batch.box.lower) | (params == batch.box.upper), axis=1)
        worse = _count_worse(batch, values)
        row[name] = _timed(seconds, held=held.mean(), succeeded=int(success.sum()), worse=worse)
    return row


def squares(problem: Squares, solvers: Solvers) -> Row:
    """A run must reach the goal, or else the least cost found, in 99% of the lanes."""
    timings, cost = _prepare_and_time(problem, solvers), problem.cost
    if problem.is_batch:
        cost = jax.vmap(cost, (0, *[None] * (len(problem.args) - 1), 0))
    cost = jax.jit(cost)
    costs = {name: np.asarray(cost(x, *problem.args)) for name, (_, x) in timings.items()}
    goal = problem.goal or (1 + _COST_SLACK) * np.nanmin(list(costs.values()), axis=0)
    reached = {name: np.mean(each <= goal) >= 0.99 for name, each in costs.items()}
    # A run that fell short sets a ratio only if every peer did.
    return {
        name: _timed(timings[name].seconds, ok, ok, gave_up=not ok) for name, ok in reached.items()
    }


def match_broyden(case: Case, solvers: Solvers) -> Row:
    """Time each loop to the loss at which self-scaled Broyden ends."""
    seconds, end = time_once(broyden.self_scaled_broyden(case, _BROYDEN_STEPS))
    goal, _ = case.check(end.params)
    row = {"broyden": _timed(seconds, value=goal, **_work(end))}
    for name, loop in solvers.items():
        solver = peers.jitted(loop, stop=lambda step: step.value <= goal)
        seconds, end = time_once(solver(case._replace(max_steps=_STEPS_TO_MATCH)))
        row[name] = _timed(seconds, case.check(end.params)[0] <= goal, **_work(end))
    return row


def saddles(case: Case, solvers: Solvers) -> Row:
    """Race to a gradient of 1e-6. An end counts if NumPy finds no eigenvalue below −1e-3."""
    case = case._replace(tol=1e-6)
    timings, objective = _prepare_and_time(case, solvers), peers.FlatObjective(case)
    row = _judge(case, timings)
    for name, (_, end) in timings.items():
        hessian = objective.hessian(ravel_pytree(end.params)[0])
        row[name]["counts"] = bool(np.linalg.eigvalsh(hessian)[0] >= -1e-3)
    return row


def step_costs(case: Case, solvers: Solvers) -> Row:
    """Return the time of one step, and the float64 numbers that XLA reserves for each param."""
    runs, row = {name: solver(case) for name, solver in solvers.items()}, {}
    for name, (seconds, end) in best_times(runs).items():
        usage = runs[name].func.memory_analysis()
        memory = (usage.temp_size_in_bytes + usage.output_size_in_bytes) / case.x0.nbytes
        row[name] = _timed(seconds / max(1, int(end.steps)), memory=memory, **_work(end))
    return row


def inverse_products(system: LinearSystem, solvers: Solvers) -> Row:
    inputs = 0 * system.rhs, system.rhs, system.args
    runs = {name: peers.compiled(partial(solvers[name], system.fun), *inputs) for name in solvers}
    size = np.linalg.norm(system.solution)
    return {
        name: _timed(seconds, error=np.linalg.norm(found - system.solution) / size)
        for name, (seconds, found) in best_times(runs).items()
    }


def training(task: minibatch.Task, optimizers: Solvers) -> Row:
    """Run every optimiser for equal steps, and then the peers for as long as ours took."""
    runs = {name: minibatch.tune(task, each, task.epochs) for name, each in optimizers.items()}
    timings = best_times({name: run.call for name, run in runs.items()})
    for name in optimizers:
        if OURS in optimizers and name != OURS:
            epochs = max(1, round(task.epochs * timings[OURS].seconds / timings[name].seconds))
            runs[f"{name}, equal time"] = minibatch.tune(task, optimizers[name], epochs)
    timings = best_times({name: run.call for name, run in runs.items()})
    return {
        name: _timed(timings[name].seconds, epochs=run.epochs, rate=run.rate, excess=run.excess)
        for name, run in runs.items()
    }


def in_turn(attempt: Callable[[Any, Any], Record]) -> Callable[[Any, Solvers], Row]:
    """Return the measure that judges each solver by itself, without a clock."""
    return lambda problem, solvers: {name: attempt(problem, solvers[name]) for name in solvers}


def _planted_statuses(term: str, dtype: str) -> Iterable[tuple[str, str]]:
    accuracy = planted.ACCURACY[dtype]
    for size, count in _PLANTED_SEEDS.items():
        for seed in range(count):
            end = planted.attempt(planted.draw(seed, size, dtype, term), term)
            if not end.success:
                verdict = "failure"
            elif not end.error <= accuracy:
                verdict = "false success"
            else:
                verdict = "right" if end.slope_error <= 10 * accuracy else "wrong derivative"
            yield verdict, f"n = {size}, seed {seed}: {end}"


def _degenerate_statuses(family: str, dtype: str) -> Iterable[tuple[str, str]]:
    for seed in range(_DEGENERATE_SEEDS):
        fit = degenerate.FAMILIES[family](np.random.default_rng(seed))
        end, right_value, right_status = degenerate.attempt(fit, dtype)
        if end.success and not (right_value and np.isfinite(fit.least)):
            verdict = "false success"
        else:
            verdict = "right" if right_value and right_status else "failure"
        status = jaxspec.Status(int(end.status)).name
        yield verdict, f"seed {seed}: {status}, {end.value - fit.least:.1e} above the infimum"


def statuses(family: str, dtype: str) -> Record:
    """Count the verdicts on a family of random problems, and list the runs that were not right."""
    attempts = _planted_statuses if family in planted.TERMS else _degenerate_statuses
    runs = list(attempts(family, dtype))
    record: Record = {"runs": len(runs), "misses": [run for run in runs if run[0] != "right"]}
    for kind in ("right", "false success", "failure", "wrong derivative"):
        record[kind] = sum(verdict == kind for verdict, _ in runs)
    return record


def _can_improve(problem: nist.Regression, params: Any, dtype: str) -> bool:
    """Say whether an independent solver gains more from these params than rounding explains."""
    params = np.asarray(params, float)
    residuals = fitters.on_host(problem.residuals, problem, "float64")
    jacobian = fitters.on_host(jax.jacfwd(problem.residuals), problem, "float64")(params)
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    fit = fitters.nist_scipy_least_squares(problem, "float64", method="lm", x_scale="jac", **tight)
    before, after = residuals(params), residuals(fit(params)[0])
    errors = np.finfo(dtype).eps * (np.abs(problem.y) + np.abs(jacobian) @ np.abs(params))
    # The peers promise no more than about eight digits of the sum.
    slight = max(1e-6 * before @ before, errors @ (2 * np.abs(before) + errors))
    return bool(before @ before - after @ after > slight)


def certified(problem: nist.Regression, solver: Callable[..., fitters.Fit]) -> Record:
    """Return the runs from both of NIST's starts, for each precision."""
    record: Record = {}
    for dtype, wanted in _RIGHT_DIGITS.items():
        fit, record[dtype] = solver(problem, dtype), []
        for start in problem.starts:
            params, claimed, *errors = fit(start)
            digits = problem.digits(params)
            right = digits >= wanted
            run = {"digits": digits, "right": right, "claimed": bool(claimed)}
            run["false"] = bool(claimed and not right and _can_improve(problem, params, dtype))
            if errors:
                run["error digits"] = nist.digits(errors[0], problem.deviations)
            record[dtype].append(run)
    return record


def _gradient_seconds(case: Case) -> float:
    """Time one gradient by the CPU's clock, which other jobs on the machine disturb least."""
    times = []
    for _ in range(5):
        start = time.process_time()
        case.check(case.x0)
        times.append(time.process_time() - start)
    return min(times)


def solves(case: Case, solver: Solver) -> Record:
    """Say whether the gradient is within the tolerance. An exception is a failure."""
    if _gradient_seconds(case) > _SLOW_GRADIENT:
        return {"slow": True}
    try:
        if (run := solver(case)) is None:
            return {}
        end = jax.block_until_ready(run())
        value, norm = case.check(end.params)
    except Exception as error:
        return {"solved": False, "claimed": False, "error": repr(error)[:300]}
    solved = bool(np.isfinite(value) and norm <= _RECHECK_SLACK * case.tol)
    return {"solved": solved, "claimed": bool(end.claimed), "norm": norm, **_work(end)}


def finds_root(system: Equations, solver: Callable[[Equations], tuple[Any, bool]]) -> Record:
    """Say whether every residual is small beside its terms, |J| |x|."""
    try:
        x, claimed = solver(system)
    except ValueError as error:
        return {"solved": False, "claimed": False, "error": repr(error)[:300]}
    values, jacobian = jax.jit(lambda x: (system.residuals(x), jax.jacfwd(system.residuals)(x)))(x)
    terms = np.nan_to_num(np.abs(jacobian) @ np.abs(x), posinf=0)
    solved = np.all(np.abs(values) <= _ROOT_TOL * np.maximum(1, terms))
    return {"solved": bool(solved), "claimed": claimed}


def large_roots(system: systems.System, solvers: Solvers) -> Row:
    def norm(x: Any) -> float:
        return float(np.linalg.norm(system.residuals(x, *system.args)))

    timings, goal = _prepare_and_time(system, solvers), 2 * systems.REDUCTION * norm(system.x0)
    return {name: _timed(seconds, norm(x) <= goal) for name, (seconds, x) in timings.items()}


def layer_gradients(problem: systems.Layers, solvers: Solvers) -> Row:
    """A gradient must be right to five digits, by NumPy's iteration and dense solves."""
    (weights, inputs), z = problem, np.zeros_like(problem.inputs)
    for _ in range(4000):
        z = np.tanh(z @ weights.T + inputs)
    transposed = np.eye(len(weights)) - weights.T * (1 - z**2)[:, None]
    exact = ((1 - z**2) * np.linalg.solve(transposed, 2 * (z - 1)[..., None])[..., 0]).T @ z
    errors = {
        name: (seconds, np.linalg.norm(found - exact) / np.linalg.norm(exact))
        for name, (seconds, found) in _prepare_and_time(problem, solvers).items()
    }
    return {name: _timed(time, *[error < 1e-5] * 2) for name, (time, error) in errors.items()}


def _value_and_violation(program: Program, x: Any, *args: Any) -> tuple[Any, Any]:
    values = program.constraint(x, *args)
    excess = jnp.concatenate([program.lower - values, values - program.upper])
    if program.box is not None:
        excess = jnp.concatenate([excess, program.box.lower - x, x - program.box.upper])
    return program.fun(x, *args), jnp.max(excess, initial=0)


def constrained(program: Program, solvers: Solvers) -> Row:
    """A run must be feasible at the least value found, in 99% of the lanes."""
    timings, judge = _prepare_and_time(program, solvers), partial(_value_and_violation, program)
    judge = jax.jit(jax.vmap(judge) if program.is_batch else judge)
    ends = {name: judge(x, *program.args) for name, (_, (x, _)) in timings.items()}
    values = {name: np.where(worst <= FEASIBLE, f, np.inf) for name, (f, worst) in ends.items()}
    least = np.min(list(values.values()), axis=0)
    reached = {name: np.mean(f <= least + SAME_VALUE * abs(least)) for name, f in values.items()}
    return {name: _timed(timings[name].seconds, share >= 0.99) for name, share in reached.items()}


def _is_stationary(program: Program, x: np.ndarray) -> bool:
    """Say whether multipliers of the right signs exist, by non-negative least squares."""
    derivatives = jax.grad(program.fun), jax.jacfwd(program.constraint), program.constraint
    gradient, jacobian, values = jax.device_get(jax.jit(lambda x: [d(x) for d in derivatives])(x))
    box = program.box or (-np.inf, np.inf)
    normals = [
        -np.eye(len(x))[x <= box[0] + FEASIBLE],
        np.eye(len(x))[x >= box[1] - FEASIBLE],
        -jacobian[values <= program.lower + FEASIBLE],
        jacobian[values >= program.upper - FEASIBLE],
        np.zeros((1, len(x))),
    ]
    matrix = np.concatenate(normals).T
    if not np.isfinite(np.c_[matrix, gradient]).all():
        return False
    left = scipy.optimize.nnls(matrix, -gradient, maxiter=100 * matrix.shape[1])[1]
    return bool(left <= _STATIONARY * max(1, np.linalg.norm(gradient)))


def ends_at(program: Program, solver: Callable[[Program], Run]) -> Record:
    """Return what a solver's end is worth. An exception is a failure."""
    try:
        x, claimed = jax.device_get(solver(program)())
    except (ValueError, np.linalg.LinAlgError) as error:
        return {"value": np.inf, "violation": np.inf, "claimed": False, "error": repr(error)[:300]}
    value, violation = map(float, jax.jit(partial(_value_and_violation, program))(x))
    stationary = bool(claimed) and violation <= FEASIBLE and _is_stationary(program, x)
    return {"value": value, "violation": violation, "claimed": bool(claimed), "true": stationary}
