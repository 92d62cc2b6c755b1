"""Many devices and many processes. The checks themselves are in sharded.py and devices.py."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent


def run_together(*commands, script="sharded.py"):
    # A proxy would otherwise be asked to carry the processes' traffic on the loopback.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(FOLDER.parent)}
    options = {"env": env, "text": True, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    processes = [
        subprocess.Popen([sys.executable, FOLDER / script, *map(str, command)], **options)
        for command in commands
    ]
    try:
        for process in processes:
            output = process.communicate(timeout=900)[0]
            assert process.returncode == 0 and "checked" in output, output[-3000:]
    finally:
        for process in processes:
            with process:
                process.kill()


@pytest.mark.parametrize("check", ["data", "explicit", "steps", "composite", "lanes"])
def test_on_four_devices(check):
    run_together([check])


@pytest.mark.parametrize("check", ["shard_map", "explicit_vmap", "explicit_params", "collectives"])
def test_the_contract_on_four_devices(check):
    run_together([check], script="devices.py")


def test_params_sharded_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_together(["params", port, 0], ["params", port, 1])
