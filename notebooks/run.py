"""Run the notebooks, and save them with their outputs."""

import argparse
import os
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
SIZE_LIMIT = 10**6


def run(path: Path, *, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(notebook, timeout=3600, record_timing=False, coalesce_streams=True)
    client.execute(cwd=FOLDER)
    text = nbformat.writes(notebook) + "\n"
    if len(text.encode()) >= SIZE_LIMIT:
        raise SystemExit(f"{path.name} would take {len(text):,} bytes. Draw smaller plots.")
    if save:
        path.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all")
    parser.add_argument("--quick", action="store_true", help="use reduced sizes and save nothing")
    options = parser.parse_args()
    os.environ["JAXSPEC_QUICK"] = "1" if options.quick else ""
    if folder := os.environ.get("LIBSVM_DIR"):
        # The notebooks run in their own folder.
        os.environ["LIBSVM_DIR"] = os.path.abspath(folder)
    for path in options.paths or sorted(FOLDER.glob("*.ipynb")):
        start = time.perf_counter()
        run(path, save=not options.quick)
        print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
