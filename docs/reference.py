"""Builds api.md from the docstrings of the public names."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

PAGE = Path(__file__).with_name("api.md")
PACKAGES = ["sketches", "sketches.calibration", "dedupe", "transforms", "pipelines.streams"]
IMPORTS = "import json\nfrom pathlib import Path\n\nimport apache_beam as beam\nimport numpy as np"

# Functions return these.
_NOT_MADE_DIRECTLY = {"RowParser", "Deduplicated", "Labels"}
_INTRODUCTION = f"""# API reference

`scripts/api` builds this page from the docstrings. Each example runs as a test, with the public names and:

```python
{IMPORTS}
```"""


def public_names() -> Iterator[tuple[str, str, object]]:
    for package in PACKAGES:
        module = importlib.import_module(f"neardistinct.{package}")
        yield from ((module.__name__, name, getattr(module, name)) for name in module.__all__)


def page() -> str:
    parts = [_INTRODUCTION]
    for package, name, thing in public_names():
        if f"## {package}" not in parts:
            parts.append(f"## {package}")
        parts += [f"### {name}", *_described(name, thing)]
    return "\n\n".join(parts) + "\n"


def _described(name: str, thing: object) -> Iterator[str]:
    made = getattr(thing, "Globally", thing)
    if name not in _NOT_MADE_DIRECTLY:
        yield (
            f"`{_call(name, thing)}`"
            if made is thing
            else f"`{_call(f'{name}.Globally', made)}`, and `.PerKey`"
        )
    yield from _markdown(inspect.getdoc(thing))
    has_members = inspect.isclass(made) and name != "RowParser"
    for own_name, member in inspect.getmembers(made) if has_members else ():
        function = getattr(member, "fget", getattr(member, "func", member))
        is_ours = inspect.isroutine(function) and "neardistinct" in str(getattr(function, "__module__", ""))
        if is_ours and function.__doc__ and not own_name.startswith("_"):
            yield f"#### `{_call(own_name, member) if function is member else own_name}`"
            yield from _markdown(inspect.getdoc(function))


def _call(name: str, thing: object) -> str:
    """With no annotations, whose aliases would be spelt out in full."""
    if inspect.isclass(thing) and issubclass(thing, dict):
        return f"{name}({', '.join(thing.__annotations__)})"
    given = inspect.signature(thing).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in given if one.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def _markdown(docstring: str) -> Iterator[str]:
    for paragraph in docstring.split("\n\n"):
        title, _, rest = paragraph.partition("\n")
        if title == "Example:":
            yield f"```pycon\n{textwrap.dedent(rest)}\n```"
        elif title in ("Args:", "Attributes:", "Raises:"):
            items = (" ".join(item.split()).partition(": ") for item in re.split(r"\n(?= {4}\S)", rest))
            yield "\n".join([title, "", *(f"- `{names}`: {text}" for names, _, text in items)])
        else:
            yield paragraph


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
