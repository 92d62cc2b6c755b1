"""Imports inside the package point down the layers of docs/contributing.md."""

import re
from pathlib import Path

import jaxspec

LAYERS = [
    ["_checks", "_status", "_tracing"],
    ["_linalg"],
    ["_problem"],
    ["_methods"],
    ["_migrate", "rules", "prox"],
    ["_solve"],
    ["_optax", "_spectrum"],
    ["_api"],
    ["plot", "problems", "theory", "optimizers"],
    ["__main__", "__init__"],
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_no_import_points_up_or_sideways():
    root, edges = Path(jaxspec.__file__).parent, set()
    for path in root.rglob("*.py"):
        source, text = path.relative_to(root).parts[0].removesuffix(".py"), path.read_text("utf-8")
        for module, names in re.findall(r"^ *from jaxspec(?:\.(\w+)\S*)? import (.*)", text, re.M):
            targets = [module] if module else [name.split()[0] for name in names.split(",")]
            edges |= {(source, target) for target in targets if target != source}
    assert ("_methods", "_problem") in edges
    assert [edge for edge in edges if HEIGHTS[edge[0]] <= HEIGHTS[edge[1]]] == []
