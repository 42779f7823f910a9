"""How results show themselves in notebooks."""

from html import escape

import pandas as pd


def html_view(title: str, table: pd.DataFrame) -> str:
    """A heading and a shortened table, in which names stay text whatever they contain."""
    body = table.to_html(escape=True, max_rows=20, max_cols=16, float_format="{:.5g}".format)
    return f"<div><p><strong>{escape(title.removeprefix('<').removesuffix('>'))}</strong></p>{body}</div>"
