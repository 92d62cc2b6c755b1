"""The examples of each earlier release's manual still run."""

from pathlib import Path

import pytest
from examples import examples, run

PAGES = {
    f"{manual.stem}/{page.split()[0]}": page
    for manual in sorted(Path(__file__).parent.glob("manual-*.md"))
    for page in manual.read_text("utf-8").split("\n## ")[1:]
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAGES)
def test_the_examples_of_a_page_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = examples(PAGES[name])
    assert blocks
    run(blocks, name)  # They hold their own assertions.
