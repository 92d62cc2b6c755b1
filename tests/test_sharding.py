"""Many devices and many processes. The checks themselves are in sharded.py and devices.py."""

import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parent
CHECKS = {
    "sharded.py": ["data", "explicit", "steps", "composite", "lanes"],
    "devices.py": ["shard_map", "explicit_vmap", "explicit_params", "sharded_rows", "collectives"],
}


def run_together(script, *commands):
    """Return each process's output and exit code."""
    # A proxy would otherwise be asked to carry the processes' traffic on the loopback.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(FOLDER.parent)}
    options = {"env": env, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    processes = [
        subprocess.Popen([sys.executable, FOLDER / script, *map(str, command)], **options)
        for command in commands
    ]
    try:
        return [(process.communicate(timeout=1800)[0], process.returncode) for process in processes]
    finally:
        for process in processes:
            with process:
                process.kill()


@functools.cache
def outcome_of(script):
    """All of a script's checks run in one process, and so share its imports and compilations."""
    return run_together(script, CHECKS[script])[0]


def assert_checked(check, output, code):
    assert f"checked {check}\n" in output and code == 0, output[-3000:]


@pytest.mark.parametrize("check", CHECKS["sharded.py"])
def test_on_four_devices(check):
    assert_checked(check, *outcome_of("sharded.py"))


@pytest.mark.parametrize("check", CHECKS["devices.py"])
def test_the_contract_on_four_devices(check):
    assert_checked(check, *outcome_of("devices.py"))


def test_params_sharded_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    for outcome in run_together("sharded.py", ["--cluster", port, 0], ["--cluster", port, 1]):
        assert_checked("params", *outcome)
