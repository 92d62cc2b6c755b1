"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from examples import examples, run
from numpy.testing import assert_allclose

import jaxspec

ROOT = Path(__file__).parent.parent
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CHANGELOG.md", *MANUAL]


def examples_of(page):
    return examples(page.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples_of, MANUAL)), ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_turn(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert any("assert " in block[1] for block in examples_of(page))
    run(examples_of(page), page)


@pytest.mark.slow
def test_each_example_of_the_readme_runs_alone_and_gives_what_it_says():
    chain, batch, call, others = (run([block], README) for block in examples_of(README))
    assert_allclose(chain["weights"], np.ones(3), atol=1e-3)

    losses = np.asarray(batch["losses"])
    assert losses.shape == (10, 100) and losses[:, 0].min() > 2000 and losses[:, -1].max() < 3

    assert call["result"].success
    assert_allclose(call["result"].params, np.ones(10), atol=1e-4)

    t, y = (np.asarray(others[name], float) for name in "ty")
    rate, variance = scipy.optimize.curve_fit(lambda t, rate: np.exp(-rate * t), t, y)
    assert_allclose(others["fit"].params, rate[0], rtol=1e-4)
    assert_allclose(others["fit"].standard_errors, variance[0, 0] ** 0.5, rtol=1e-3)
    assert_allclose(np.cos(others["zero"].params), others["zero"].params, rtol=1e-6)
    assert_allclose(others["best"].params, [-1, -1], atol=1e-3)


def test_the_table_of_statuses_has_them_all():
    page = (ROOT / "docs" / "troubleshooting.md").read_text("utf-8")
    assert re.findall(r"^\| `([A-Z_]+)` \|", page, re.M) == list(jaxspec.Status.__members__)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)


def test_the_api_reference_is_current():
    builder = runpy.run_path(str(ROOT / "docs" / "build_api.py"))
    assert builder["PAGE"].read_text(encoding="utf-8") == builder["render"](), "run: make api"
