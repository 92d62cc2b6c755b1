"""What the scripts that run in a process of their own share."""

import gc


def run_checks(scope, names):
    """Call the named functions in turn. The first that fails ends the script."""
    gc.set_threshold(100_000, 20, 20)  # as in conftest.py
    for name in names:
        scope[name]()
        print("checked", name, flush=True)
