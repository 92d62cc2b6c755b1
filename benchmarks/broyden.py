"""Self-scaled Broyden (Urbán, Stefanou and Pons, 2025), with SciPy's strong Wolfe search."""

import functools
import warnings

import numpy as np
import scipy.optimize
from scipy.linalg import blas

from benchmarks.peers import FlatObjective, Outcome, Run, one_blas_thread
from benchmarks.problems import Case


def update(matrix: np.ndarray, s: np.ndarray, y: np.ndarray, b: float) -> np.ndarray:
    """Return the next inverse Hessian estimate, in place. b is sᵀM⁻¹s / yᵀs."""
    image, product = matrix @ y, y @ s
    stretch = y @ image
    h = stretch / product
    a = max(b * h - 1, 1e-12)
    rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = 1 + theta * a
    root, least = abs(sigma) ** (1 / (1 - len(s))), min(1, 1 / b)
    kappa = min(root * least, sigma) if theta <= 0 else least * min(root, 1 / theta)
    vectors = np.stack([image, s / product - image / stretch, s], axis=1)
    weights = [-1 / (stretch * kappa), (1 - theta) / sigma * stretch / kappa, 1 / product]
    return blas.dgemm(1.0, vectors * weights, vectors, 1 / kappa, matrix, 0, 1, 1)


def self_scaled_broyden(case: Case, max_steps: int) -> Run:
    """Take so many steps on a jitted gradient, or fewer if a search fails."""
    objective = FlatObjective(case)

    def run() -> Outcome:
        @functools.lru_cache(maxsize=4)
        def cached(x: bytes) -> tuple[float, np.ndarray]:
            return objective.value_and_grad(np.frombuffer(x))

        parts = [lambda x, index=index: cached(x.tobytes())[index] for index in (0, 1)]
        x, steps = objective.start, 0
        value, gradient = cached(x.tobytes())
        matrix = np.eye(len(x), order="F") / np.linalg.norm(gradient)
        with one_blas_thread(), warnings.catch_warnings(action="ignore"):
            while steps < max_steps and np.linalg.norm(gradient) > case.tol:
                direction = -matrix @ gradient
                size = scipy.optimize.line_search(*parts, x, direction, gradient, value)[0]
                if size is None:
                    break
                step = size * direction
                x, old, steps = x + step, gradient, steps + 1
                value, gradient = cached(x.tobytes())
                change = gradient - old
                matrix = update(matrix, step, change, -size * (step @ old) / (step @ change))
        claimed = np.linalg.norm(gradient) <= case.tol
        return Outcome(objective.params(x), claimed, steps, cached.cache_info().misses)

    return run
