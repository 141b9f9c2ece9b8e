"""What an analysis hands to the report."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from hivjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

MAX_VALUES, MAX_VALUES_PER_RUN = 2_000_000, 200_000
_ENGINE = ("backend", "solver", "rtol", "atol", "max_steps", "dtype", "at", "period", "seed", "fallback")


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
        result: the Python result, for the comparison that closes a study. It is not saved.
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

    @property
    def engine(self) -> dict[str, Any]:
        """The back end, method and tolerances that the result records, if it does."""
        attributes = getattr(self.result, "attrs", {})
        return {name: attributes[name] for name in _ENGINE if name in attributes}

    def add_figure(self, name: str, figure: "Figure", caption: str) -> None:
        """Show a figure, and save it under a file name made from `name`."""
        self.figures.append(FigureItem(name, figure, caption))

    def add_table(self, name: str, frame: "pd.DataFrame", caption: str, *, shown: bool = True) -> None:
        """Save a table as CSV, and show its first rows if `shown`. Only a named index is kept."""
        flat = frame.reset_index(drop=not any(frame.index.names))
        self.tables.append(TableItem(name, flat, caption, shown))


def require_reportable(values: int, per_run: bool = False) -> None:
    """Every value goes into a table and into results.json."""
    if values > (limit := MAX_VALUES_PER_RUN if per_run else MAX_VALUES):
        size = f"the outputs hold {values:,} values per run" if per_run else f"the result would hold {values:,} values"
        raise InputError(f"{size}, over the limit of {limit:,} for a report; keep fewer outputs or take a longer step")
