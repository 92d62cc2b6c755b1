"""Build api.md from the docstrings of the public names."""

import inspect
import re
import textwrap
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
        if match[1] == "Notes":
            return "**Notes:**\n\n" + textwrap.dedent(re.sub(r"\n {6}", " ", match[2]))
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


def _title(name: str, item: Any) -> str:
    return f"class `{name}`" if inspect.isclass(item) else f"`{name}`"


def _link(name: str, item: Any) -> str:
    anchor = re.sub(r"[^\w ]", "", _title(name, item).lower()).replace(" ", "-")
    return f"[`{name.split('.')[-1]}`](#{anchor})"


def _entry(name: str, item: Any) -> Iterator[str]:
    yield f"### {_title(name, item)}"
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


def _members(module: ModuleType) -> dict[str, Any]:
    """Return a module's functions and then its classes, by their names within the package."""
    prefix = "" if module is jaxspec else f"{module.__name__.split('.')[-1]}."
    items = [(prefix + name, getattr(module, name)) for name in module.__all__]
    items.sort(key=lambda pair: inspect.isclass(pair[1]))
    return {name: item for name, item in items if not inspect.ismodule(item)}


def render() -> str:
    """Return the page."""
    modules = [jaxspec, *filter(inspect.ismodule, map(vars(jaxspec).get, jaxspec.__all__))]
    index, entries = ["| module | names |", "|---|---|"], []
    for module in modules:
        members = _members(module)
        links = ", ".join(_link(*member) for member in members.items())
        index.append(f"| `{module.__name__}` | {links} |")
        entries += [f"## `{module.__name__}`", _markdown(module)]
        entries += [part for member in members.items() for part in _entry(*member)]
    return "\n\n".join([HEAD, "\n".join(index), *entries]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
