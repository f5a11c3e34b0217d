"""A table that shows notes below itself."""

import html

import pandas as pd


class Footnoted(pd.DataFrame):
    """Its notes are in ``attrs["notes"]``. Whatever is computed from it is a plain data frame."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return table and table + "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", ()))


def footnoted(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    found = Footnoted(table)
    found.attrs["notes"] = notes
    return found
