"""Running the Python examples of a Markdown page as a user would."""

import re

import jax


def examples(text):
    return list(re.finditer(r"^```python\n(.*?)^```", text, re.M | re.S))


def run(blocks, name):
    """Run the examples in turn under JAX's default settings, and return their variables."""
    scope = {"__name__": "__main__"}
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        for block in blocks:
            lines_above = "\n" * block.string.count("\n", 0, block.start(1))
            exec(compile(lines_above + block[1], name, "exec"), scope)
    return scope
