"""Ranges, levels and SALib problems that carry labels."""

import pandas as pd
import pytest
import xarray as xr

import hivjax as hj


def test_a_pair_is_read_by_its_labels():
    for pair in (pd.Series(dict(high=3, low=1)), xr.DataArray([3, 1], dict(end=["Max", "Min"])), pd.Series([1, 3])):
        assert hj.Space(dict(a=pair))["a"].support() == (1, 3)
        assert hj.distribution("normal", mean=0, sd=1, truncate=pair).support() == (1, 3)
    with pytest.raises(hj.InputError, match="'low' and 'high', not 'mean' and 'sd'"):
        hj.Space(dict(a=pd.Series(dict(mean=1, sd=3))))


def test_levels_are_read_by_name():
    for levels in (pd.Series(dict(b=3, a=2)), xr.DataArray([3, 2], dict(parameter=["b", "a"]))):
        grid = hj.full_grid(dict(a=(0, 4), b=(0, 4)), levels)
        assert set(grid.a.values) == {0, 4} and set(grid.b.values) == {0, 2, 4}


def test_a_salib_problem_is_matched_to_its_names():
    frame = pd.DataFrame(dict(upper=[9, 1], lower=[5, 0]), index=["b", "a"])
    space = hj.Space.from_salib(dict(names=["a", "b"], bounds=frame, groups=dict(b="late", a="early")))
    assert space["b"].support() == (5, 9) and dict(space.groups) == dict(early=("a",), late=("b",))
    bounds, kinds = [(0, 1), pd.Series(dict(sd=2, mean=7))], pd.Series(dict(b="norm", a="unif"))
    assert hj.Space.from_salib(dict(names=["a", "b"], bounds=bounds, dists=kinds))["b"].mean() == 7
    with pytest.raises(hj.InputError, match="must have the labels 'a' and 'c'"):
        hj.Space.from_salib(dict(names=["a", "c"], bounds=frame))


def test_a_correlation_matrix_is_not_read_by_position():
    matrix = pd.DataFrame([[1, 0.5], [0.5, 1]], index=["b", "a"], columns=["b", "a"])
    for given in (matrix, xr.DataArray(matrix), matrix.to_dict()):
        with pytest.raises(hj.InputError, match="of names"):
            hj.Space(dict(a=(0, 1), b=(0, 1)), correlations=given)
