"""Build api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import jaxspec

PAGE = Path(__file__).with_name("api.md")
HEAD = "# API reference\n\n`make api` builds this page from the docstrings."


def _markdown(item: Any) -> str:
    """Return the docstring, with its sections of arguments or attributes as lists."""

    def section(match: re.Match[str]) -> str:
        body = re.sub(r"\n {8}", " ", match[2].rstrip())
        if match[1] in ("Args", "Attributes"):
            return re.sub(r"^ {4}(\S+):", r"- `\1`:", body, flags=re.MULTILINE) + "\n"
        return f"**{match[1]}:** {' '.join(body.split())}\n"

    text = inspect.cleandoc(item.__doc__) + "\n"
    return re.sub(r"^(\w+):\n((?: {4}.*\n)+)", section, text, flags=re.MULTILINE).rstrip()


def _signature(function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def _entry(name: str, item: Any) -> Iterator[str]:
    yield f"### `{name}`"
    if not inspect.isclass(item):
        yield f"`{name}{_signature(item)}`"
    yield _markdown(item)
    for attribute, member in vars(item).items() if inspect.isclass(item) else ():
        if attribute.startswith("_"):
            continue
        if inspect.isfunction(member):
            yield f"**`.{attribute}{_signature(member)}`** {_markdown(member)}"
        elif isinstance(member, property):
            yield f"**`.{attribute}`** {_markdown(member)}"


def _module(module: ModuleType) -> Iterator[str]:
    yield f"## `{module.__name__}`"
    yield _markdown(module)
    items = {name: getattr(module, name) for name in module.__all__}
    # Functions first, then classes, then modules.
    for name in sorted(items, key=lambda name: (inspect.ismodule(items[name]), name[0].isupper())):
        item = items[name]
        yield from _module(item) if inspect.ismodule(item) else _entry(name, item)


def render() -> str:
    """Return the page."""
    return "\n\n".join([HEAD, *_module(jaxspec)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
