"""What [simulate] and [sweep] share."""

import xarray as xr

from hivjax.errors import InputError
from hivjax.runs.runner import Runner

MAX_VALUES = 200_000


def require_few_values(runner: Runner) -> None:
    """Every value of a run goes into a table and into results.json."""
    if runner.numbers_per_run > MAX_VALUES:
        raise InputError(
            f"the outputs hold {runner.numbers_per_run:,} values per run, over the limit of {MAX_VALUES:,} for a "
            "report; keep fewer outputs or take a longer step"
        )


def with_unit(name: str, values: xr.DataArray) -> str:
    return f"{name} ({values.attrs['units']})" if values.attrs.get("units") else name
