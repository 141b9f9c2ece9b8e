"""Each paper's script runs, draws its figures, and prints the findings that docs/papers.md reports."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

FOLDER = Path(__file__).parents[2] / "examples" / "papers"
EXPECTED = dict(
    alsharari_greenhalgh_2022=(6, ["R0 = 1 at ξ = 0.63957", "m = 10, ξ = 0.7: Of 256 runs, all come"]),
    david_2013=(5, ["79459.1", "False     0.651700", "False     0.181104"]),
    greenhalgh_al_fwzan_2009=(3, ["282.69", "persists in all.", "zero at ε = 0.138"]),
    saha_roy_2017=(6, ["treatment_rate: PRCC +0.1", "computed -63.63%", "R0 = 2.2362: Of 256 runs, all come"]),
    windarto_eridani_2020=(1, ["1.7212", "nν = τ: The claim", "nν = τ/2: At all", "V: At all", "Dulac: At all"]),
)


@pytest.mark.parametrize("name", EXPECTED)
def test_a_paper_is_reproduced(name, monkeypatch, capsys):
    saved, (figures, findings) = set(), EXPECTED[name]
    monkeypatch.setattr(Figure, "savefig", lambda figure, file: saved.add(file))  # rendering would double the time
    monkeypatch.setenv("COLUMNS", "120")  # pandas leaves out the columns that do not fit the terminal
    runpy.run_path(str(FOLDER / f"{name}.py"))
    plt.close("all")
    printed = capsys.readouterr().out
    assert len(saved) == figures
    assert [finding for finding in findings if finding not in printed] == []
