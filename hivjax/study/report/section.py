"""What an analysis hands to the report."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class TableItem(NamedTuple):
    name: str
    frame: "pd.DataFrame"
    caption: str
    shown: bool


class FigureItem(NamedTuple):
    name: str
    figure: "Figure"
    caption: str


@dataclass
class Section:
    """One analysis in the report. All its text is plain: the report escapes it.

    Attributes:
        findings: whole sentences that open the report, the most important first.
        warnings: sentences that go above all findings. Every ResultWarning of the analysis is added to them.
        notes: paragraphs for the section itself.
        methods: a sentence or two for the methods paragraph, which cite by author and year.
        citations: the full reference of each work cited.
        results: what results.json holds. Arrays, Datasets and DataFrames are converted.
        result: the Python result, for the analyses that close a study. It is not saved.
    """

    title: str
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    methods: str = ""
    citations: list[str] = field(default_factory=list)
    results: dict[str, Any] = field(default_factory=dict)
    result: Any = None
    figures: list[FigureItem] = field(default_factory=list)
    tables: list[TableItem] = field(default_factory=list)

    def add_figure(self, name: str, figure: "Figure", caption: str) -> None:
        """Show a figure, and save it under a file name made from `name`."""
        self.figures.append(FigureItem(name, figure, caption))

    def add_table(self, name: str, frame: "pd.DataFrame", caption: str, *, shown: bool = True) -> None:
        """Save a table as CSV, and show its first rows if `shown`. Only a named index is kept."""
        flat = frame.reset_index(drop=not any(frame.index.names))
        self.tables.append(TableItem(name, flat, caption, shown))
