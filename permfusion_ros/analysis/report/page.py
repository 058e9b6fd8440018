"""One self-contained HTML page. Every function here escapes the text that it is given."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: .3em }
h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #ccc }
nav a { margin-right: 1.2em; color: #0072b2; display: inline-block }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: .15em 1.4em .15em 0; text-align: left; vertical-align: top }
th { border-bottom: 1px solid #ccc; font-weight: 600 }
.number { text-align: right; white-space: nowrap }
dl { display: grid; grid-template-columns: fit-content(40%) auto; gap: .1em 1.4em }
.warnings { background: #fdf3e3; border-left: 4px solid #e69f00; padding: .6em 1em .6em 2em }
dt, figcaption { color: #555 }
dd { margin: 0 }
figure { margin: 1.2em 0; break-inside: avoid; overflow-x: auto }
figcaption { font-size: .9em }
img { width: 100%; min-width: 720px }
"""


def paragraph(text: str) -> str:
    """A paragraph."""
    return f"<p>{escape(text)}</p>"


def warning_list(warnings: Iterable[str]) -> str:
    """Sentences that the reader must not miss; nothing if there are none."""
    items = "".join(f"<li>{escape(text)}</li>" for text in warnings)
    return f'<ul class="warnings">{items}</ul>' if items else ""


def fact_list(facts: Iterable[tuple[str, object]]) -> str:
    """Labels with their values."""
    items = (f"<dt>{escape(name)}</dt><dd>{escape(str(value))}</dd>" for name, value in facts)
    return f"<dl>{''.join(items)}</dl>"


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """A table whose first row is its head; `align` has a `<` or a `>` for each column."""
    kinds = [' class="number"' if side == ">" else "" for side in align]
    lines = []
    for number, row in enumerate(rows):
        tag = "td" if number else "th"
        cells = (f"<{tag}{k}>{escape(cell)}</{tag}>" for cell, k in zip(row, kinds, strict=True))
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "\n".join(["<table>", *lines, "</table>"])


def figure(svg: bytes, caption: str) -> str:
    """A picture with its caption. As an image, an SVG can run nothing and load nothing."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    text = escape(caption)
    return f'<figure><img alt="{text}" src="{source}"><figcaption>{text}</figcaption></figure>'


def document(title: str, head: str, sections: dict[str, list[str]]) -> bytes:
    """The page. `head` and the sections' parts come from the functions above."""
    links, body = [], []
    for number, (heading, parts) in enumerate(item for item in sections.items() if item[1]):
        links.append(f'<a href="#section-{number}">{escape(heading)}</a>')
        body += [f'<h2 id="section-{number}">{escape(heading)}</h2>', *parts]
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title>\n<style>{STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>\n<nav>{' '.join(links)}</nav>",
        head,
        *body,
        "</body>\n</html>\n",
    ]
    # A file's name that is not UTF-8 reaches us as lone surrogates.
    return "\n".join(lines).encode("utf-8", "replace")
