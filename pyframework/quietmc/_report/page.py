"""One self-contained HTML page. All text is escaped, and each picture is an inert image."""

import base64
import platform
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from quietmc import _core
from quietmc._base.files import write_whole
from quietmc._base.wording import html_table
from quietmc._display.canvas import Panel, as_svg
from quietmc._version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere } h2 { font-size: 1.1rem; margin-top: 2rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.5rem .2rem 0;
         border-bottom: 1px solid #e3e7ec }
th { color: #5a6675; font-weight: 500; white-space: nowrap }
pre { background: #f4f6f8; padding: .8rem; white-space: pre-wrap; overflow-wrap: anywhere }
img { width: 30rem; max-width: 100% }
.warning { background: #fff4e0; border-left: 4px solid #e09b20; padding: .5rem .8rem }
"""


def write_report(path: Path, result: Any, *, title: str, command: str, problem: str) -> None:
    """Write a result's answer, its pictures, and what it takes to repeat it."""
    versions = (
        f"quietmc {__version__}, NumPy {np.__version__}, Python "
        f"{platform.python_version()}, on {platform.machine()} with {_core.simd_level()}."
    )
    write_page(
        path,
        title,
        [
            *(f'<p class="warning">{escape(warning)}</p>' for warning in result.warnings),
            html_table(result._rows().items()),
            "<h2>Diagnostics</h2>",
            *map(image, result._panels()),
            "<h2>To repeat it</h2>",
            *(f"<pre>{escape(text)}</pre>" for text in (command, problem) if text),
            f"<p>{escape(versions)}</p>",
        ],
    )


def image(panel: Panel) -> str:
    """Return a panel as an image that needs no other file."""
    content = base64.b64encode(as_svg(panel).encode()).decode()
    return f'<img alt="{escape(panel.title)}" src="data:image/svg+xml;base64,{content}">'


def write_page(path: Path, title: str, parts: Iterable[str]) -> None:
    """Write a page from parts that are already HTML."""
    lines: Sequence[str] = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>quietmc: {escape(title)}</title><style>{_STYLE}</style>",
        f"<h1>{escape(title)}</h1>",
        *parts,
        "</html>",
    ]
    write_whole(path, ["\n".join(lines).encode(errors="replace")])
