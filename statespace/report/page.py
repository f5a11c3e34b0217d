"""Building a report, a block at a time."""

import base64
import io
import numbers
import warnings
from collections.abc import Iterable
from importlib import resources
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

MOST_ROWS = 200
NARROW_INCHES = 5.2


class Report:
    """An HTML report of text, tables and figures, as one page that needs no other file.

    Blocks appear in the order they are added, and all text stays text: it is never read as HTML.

    Args:
        title: the page's title.

    Examples:
        >>> from statespace.report import Report
        >>> report = Report("Doses")
        >>> report.text("The slope is < 2.")
        >>> "The slope is &lt; 2." in report.html()
        True
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        """Add a heading.

        Args:
            text: its words.
        """
        self._blocks.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        """Add a paragraph.

        Args:
            text: its words.
        """
        self._blocks.append({"kind": "text", "text": text})

    def notes(self, notes: Iterable[str]) -> None:
        """Add a list that stands out from the page.

        Args:
            notes: its items. If there are none, nothing is added.
        """
        if notes := list(notes):
            self._blocks.append({"kind": "notes", "notes": notes})

    def table(self, frame: pd.DataFrame, caption: str = "") -> None:
        """Add a table, of which the first 200 rows are shown.

        Args:
            frame: the table. An index that has names heads the rows.
            caption: the words that go with it.
        """
        if len(frame) > MOST_ROWS:
            caption = f"{caption} The first {MOST_ROWS} of {len(frame):,} rows are shown.".strip()
        shown = frame[:MOST_ROWS].reset_index(drop=not any(frame.index.names), allow_duplicates=True)
        self._blocks.append(
            {
                "kind": "table",
                "caption": caption,
                "columns": [str(name) for name in shown.columns],
                "styles": ["number" if dtype.kind in "iuf" else "words" for dtype in shown.dtypes],
                "rows": [[readable(cell) for cell in row] for row in shown.itertuples(index=False)],
            }
        )

    def figure(self, figure: Figure, caption: str) -> None:
        """Embed a figure, and close it. A narrow screen gets it laid out again, so that its text stays legible.

        Args:
            figure: a Matplotlib figure.
            caption: the words that go with it.
        """
        wide, (width, height) = _png(figure), figure.get_size_inches()
        figure.set_size_inches(min(width, NARROW_INCHES), 0.85 * height)
        narrow = _png(figure, bbox_inches="tight")
        plt.close(figure)
        self._blocks.append({"kind": "figure", "caption": caption, "wide": wide, "narrow": narrow})

    def html(self) -> str:
        """Render the report.

        Returns:
            The whole page, as text.
        """
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
        template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        return environment.from_string(template).render(title=self.title, blocks=self._blocks)


def _png(figure: Figure, **options: Any) -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # a label in a script that the font lacks
        warnings.filterwarnings("ignore", "constrained_layout not applied")  # labels that leave the axes no room
        figure.savefig(picture, format="png", dpi=140, **options)
    return base64.b64encode(picture.getvalue()).decode()


def readable(value: Any) -> str:
    """A number to four figures, or to the unit if it is in the thousands; a dash for what is missing."""
    if pd.isna(value) is True:
        return "–"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return str(value)
    number = float(value)
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.4g}"
