"""The demo, as a user without the extras and with them would run it."""

import re
import sys

import jax
import pytest

from jaxspec import __main__ as demo


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["jaxspec", *arguments])
    with jax.numpy_dtype_promotion("standard"):  # optax's line search mixes integer types
        demo._main()


@pytest.mark.slow
def test_the_demo_solves_its_problems_and_saves_its_plot(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(demo, "_LANES", 200)  # The tests compile without optimisation.
    run(monkeypatch, "--plot", str(tmp_path / "out.png"))
    output = capsys.readouterr().out
    assert re.findall(r"^spectral_.* (yes|no) ", output, re.MULTILINE) == ["yes"] * 5
    assert "200 solved" in output and 92 < float(re.search(r"hold (\S+)%", output)[1]) < 98
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_without_the_extras_it_names_them(monkeypatch, capsys):
    monkeypatch.setattr(demo, "_factorization", lambda max_steps: print("factorized"))
    monkeypatch.setattr(demo, "_fits", lambda: None)
    monkeypatch.setattr(sys, "argv", ["jaxspec"])
    for module in ("sklearn", "matplotlib"):
        monkeypatch.setitem(sys.modules, module, None)
    demo._main()
    output = capsys.readouterr().out
    assert re.search("factorized.*pip install scikit-learn.*pip install matplotlib", output, re.S)


def test_a_plot_that_cannot_be_saved_is_refused_before_the_work(monkeypatch, tmp_path, capsys):
    with pytest.raises(SystemExit):
        run(monkeypatch, "--plot", str(tmp_path / "missing" / "out.png"))
    assert "--plot must name a file" in capsys.readouterr().err
