import numpy as np
import pytest
from SALib.util import read_param_file, scale_samples

import hivjax as hj
from hivjax.sampling.domain import Domain

PROBLEM = dict(
    num_vars=7,
    names=list("abcdefg"),
    bounds=[[1, 2], [1, 9], [1, 3, 0.25], [3, 2], [0, 4, 3, 2], [1, 0.5], [2, 3, 1]],
    dists=["unif", "logunif", "triang", "norm", "truncnorm", "lognorm", "weibull"],
    groups=["G", "H", "G", "d", "H", "H", "g"],
)
FILE = "x1 -3.5 3.5 First\nx2 0 1e-2 Rest\nx3 .5 2 Rest\n"
READ = dict(
    num_vars=3, names=["x1", "x2", "x3"], bounds=[[-3.5, 3.5], [0, 0.01], [0.5, 2]], groups=["First", "Rest", "Rest"]
)


def read(tmp_path, content):
    path = tmp_path / "parameters.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return hj.Space.from_salib(path).to_salib()


def test_every_salib_distribution_gives_salibs_samples_and_converts_back():
    space, unit = hj.Space.from_salib(PROBLEM), np.random.default_rng(0).random((50, 7))
    ours = np.column_stack(list(Domain(space).values(unit).values()))
    np.testing.assert_allclose(ours, scale_samples(unit.copy(), dict(PROBLEM)), rtol=1e-10)
    assert space.to_salib() == PROBLEM


@pytest.mark.parametrize(
    "content",
    [
        FILE,
        FILE.replace(" ", ","),
        FILE.replace(" ", "; ").replace("\n", ";;\r\n"),
        FILE.replace(" ", "\t").encode("utf-16"),
        FILE.replace(" ", "   ").encode("utf-8-sig"),
        "# name low high\n\n" + FILE.replace("First", '"First" unif # a note').replace(" -", " \N{MINUS SIGN}"),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == READ


def test_a_file_with_spaces_in_names_and_distributions(tmp_path):
    problem = read(tmp_path, "exit rate,1,2,NA,norm\nb,0,1,NA,unif\n")
    assert problem == dict(num_vars=2, names=["exit rate", "b"], bounds=[[1, 2], [0, 1]], dists=["norm", "unif"])


def test_a_file_is_read_as_salib_reads_it(tmp_path):
    assert read(tmp_path, FILE) | dict(dists=None) == read_param_file(tmp_path / "parameters.txt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lists no parameter"),
        ("name low high\na 0 1", "line 1.*heading"),
        ("a 0 1\nb 0,5 1,5", "line 2.*decimals with a point"),
        ("a,0,1,5", "where a group's name belongs"),
        ("a 0 nan", "line 1"),
        ("a 1 0", "line 1.*reversed"),
        ("a 0 1\na 0 2", "line 2.*twice"),
        ("a 0 1 Risk\nb 0 1 risk", "line 2.*looks like the earlier 'Risk'"),
        ("sep=;\na;1;0", "line 2.*reversed"),
        ("a 0 1 G normal", "did you mean 'norm'"),
        ("a 0 1 G truncnorm", "takes 4 numbers"),
        pytest.param("unread\n" * 10_001, "at most 10,000 inputs", id="too long"),
    ],
)
def test_bad_files(tmp_path, content, message):
    with pytest.raises(hj.InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.Space.from_salib(dict(names=["a"])), "needs 'bounds'"),
        (lambda: hj.Space.from_salib(PROBLEM | dict(num_vars=3)), "7 names"),
        (lambda: hj.Space.from_salib(PROBLEM | dict(names=["a"] * 7)), "distinct"),
        (lambda: hj.Space(dict(a=hj.distribution("beta", a=2, b=2))).to_salib(), "no distribution like beta"),
        (lambda: hj.Space(dict(a=hj.distribution("log-normal", mu=0, sigma=1, high=2))).to_salib(), "truncated"),
        (lambda: hj.Space(dict(a=(0, 1)), constraints=dict(c=len)).to_salib(), "cannot hold"),
    ],
)
def test_what_cannot_be_converted(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()
