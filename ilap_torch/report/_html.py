"""This module fills in the package's templates. Whatever is put in them stays text."""

from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from ilap_torch import __version__
from ilap_torch.storage.files import write_atomically


def rendered(template: str, **content: Any) -> bytes:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    page = environment.from_string((files("ilap_torch.report") / template).read_text("utf-8"))
    # A file's name may hold bytes that are no text.
    return page.render(**content, version=__version__).encode(errors="replace")


def write_page(path: Path, template: str, **content: Any) -> None:
    write_atomically(path, rendered(template, **content))
