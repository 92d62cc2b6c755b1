"""The paper's examples, each with its proven grade of non-convexity.

Every example has a constructor that takes your data, and a `random_` one that takes a PRNG key
and runs under `jit` and `vmap`. Both return a `Problem`. The first array that you pass sets the
float type. Under a trace, only shapes and types are checked.
"""

from jaxspec.problems._classification import (
    logistic_regression,
    random_logistic_regression,
    random_two_layer_network,
    two_layer_network,
)
from jaxspec.problems._exponential import (
    matrix_balancing,
    matrix_scaling,
    random_matrix_balancing,
    random_matrix_scaling,
    random_soft_maximum,
    soft_maximum,
)
from jaxspec.problems._factorization import (
    deep_matrix_factorization,
    diagonal_network,
    diagonal_network_eigenvalues,
    matrix_factorization,
    random_deep_matrix_factorization,
    random_diagonal_network,
    random_matrix_factorization,
)
from jaxspec.problems._problem import Problem
from jaxspec.problems._quadratic import (
    quadratic,
    random_quadratic,
    random_regularized_quadratic,
    regularized_quadratic,
)
from jaxspec.problems._vector_field import random_vector_field, vector_field

__all__ = [
    "Problem",
    "deep_matrix_factorization",
    "diagonal_network",
    "diagonal_network_eigenvalues",
    "logistic_regression",
    "matrix_balancing",
    "matrix_factorization",
    "matrix_scaling",
    "quadratic",
    "random_deep_matrix_factorization",
    "random_diagonal_network",
    "random_logistic_regression",
    "random_matrix_balancing",
    "random_matrix_factorization",
    "random_matrix_scaling",
    "random_quadratic",
    "random_regularized_quadratic",
    "random_soft_maximum",
    "random_two_layer_network",
    "random_vector_field",
    "regularized_quadratic",
    "soft_maximum",
    "two_layer_network",
    "vector_field",
]
