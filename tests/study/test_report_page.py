import html
import json
import os
import re
import shutil
import subprocess
import unicodedata
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from hivjax.study.report import printed_tables
from hivjax.study.running import run_study

TITLE = "</title><script>alert(1)</script> costs $5 = $x^{ {{ 7 * 7 }}"
RATE, STATE = "=<script>$a^$", "$I_$ <b>=" + "long" * 12
MODEL = f"""
import hivjax as hj
import jax.numpy as jnp

model = hj.Model(
    lambda t, y, p: {{{STATE!r}: -jnp.sqrt(p[{RATE!r}]) * y[{STATE!r}]}},
    initial={{{STATE!r}: 1.0}},
    parameters={{{RATE!r}: hj.Parameter(1.0, "<i>", "$ per $", description="<script>alert(2)</script>")}},
    name="<script>",
)
"""
STUDY = f"""
title = '{TITLE}'
model.file = "model.py:model"
time.end = 1
vary = {{ '{RATE}' = [-0.1, 3] }}
sweep = {{ n = 100, thresholds = {{ '{STATE}' = {list(range(20))} }} }}
prcc = {{ n = 100, scatter = false }}
"""
# The report allows no script, so a page around it does the measuring.
# The column of a wide window holds fewer characters than a sheet of A4, so what fits the one fits the other.
FRAMES = """<iframe src="out/report.html" width="360"></iframe><iframe src="out/report.html" width="900"></iframe>
<pre></pre><script>
onload = () => {
  const [page, wide] = [...document.querySelectorAll("iframe")].map(frame => frame.contentDocument);
  const root = page.documentElement;
  document.querySelector("pre").textContent = JSON.stringify({
    title: page.title, heading: page.querySelector("h1").textContent, text: page.body.textContent,
    foreign: page.querySelectorAll("script, i").length, overflow: root.scrollWidth - root.clientWidth,
    cut: [...wide.querySelectorAll(".scroll")].filter(box => box.scrollWidth > box.clientWidth).length,
    drawn: [...page.images].map(image => image.naturalWidth > 0),
    sections: [...page.querySelectorAll("section")].map(section => section.id),
  });
};
</script>"""


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    run_study(folder / "study.toml", folder / "out")
    return folder / "out"


def test_the_report_needs_no_network_and_its_links_lead_somewhere(out):
    page = (out / "report.html").read_text("utf-8")
    assert "<script" not in page and "url(" not in page
    for target in re.findall(r'(?:src|href)="([^"]*)"', page):
        assert target.startswith("data:") or f'id="{target[1:]}"' in page or (out / target).is_file()
    assert "McKay" in page and "Tsitouras" in page


def test_names_stay_text_in_figures_and_tables(out):
    drawn = {text for path in out.glob("figures/*.svg") for text in ElementTree.parse(path).getroot().itertext()}
    assert {STATE, f"{RATE} ($ per $)"} <= drawn
    assert f",'{RATE}" in (out / "tables/sweep-failures.csv").read_text("utf-8")


def output_of(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"needs {program} on PATH")
    return subprocess.run([program, *arguments], capture_output=True, encoding="utf-8", timeout=600, check=True).stdout


def chromium(page, *options):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    profile = page.with_suffix(".profile")
    return output_of("chromium", *flags.split(), f"--user-data-dir={profile}", *options, page.as_uri())


def test_the_report_in_a_browser_and_on_a_phone(out):
    (phone := out.parent / "phone.html").write_text(FRAMES)
    seen = json.loads(html.unescape(re.search("<pre>(.*)</pre>", chromium(phone, "--dump-dom"), re.S)[1]))
    assert seen["title"] == seen["heading"] == TITLE
    assert RATE in seen["text"] and STATE in seen["text"]
    assert (seen["foreign"], seen["overflow"], seen["cut"], seen["drawn"]) == (0, 0, 0, [True] * 4)
    assert " ".join(seen["sections"]) == "warnings findings analysis-sweep analysis-prcc methods inputs repeat"


def test_on_paper_nothing_is_cut_off_and_no_page_is_blank(out, tmp_path):
    """The number of pages and the places where lines break depend on the machine's fonts."""
    report, pdf = shutil.copy(out / "report.html", tmp_path / "report.html"), tmp_path / "report.pdf"
    chromium(report, "--no-pdf-header-footer", f"--print-to-pdf={pdf}")
    width, height = map(float, re.search(r"Page size: +(\S+) x (\S+)", output_of("pdfinfo", pdf)).groups())
    side, top = 50, 55  # the margins, in points, which hold only the page's number
    within = f"-x {side} -y {top} -W {int(width) - 2 * side} -H {int(height) - 2 * top}"
    pages = output_of("pdftotext", "-raw", *within.split(), pdf, "-").split("\f")[:-1]
    assert len(pages) > 1 and all(page.strip() for page in pages)

    def letters(text):
        return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKC", text))

    body = report.read_text("utf-8").partition("<body>")[2]
    body = re.sub('<nav>.*?</nav>|<a class="file".*?</a>', "", body, flags=re.S)  # links are not printed
    printed, pieces = letters("".join(pages)), [letters(html.unescape(text)) for text in re.split("<[^>]*>", body)]
    assert len(pieces) > 100 and [piece for piece in pieces if piece not in printed] == []


def test_a_sweep_s_report_says_how_r0_was_found_and_turns_a_wide_table(tmp_path):
    levels = [level / 10 for level in range(1, 10)]
    (tmp_path / "study.toml").write_text(
        f'model.name = "kaplan"\nvary.all = "25%"\nsweep = {{ n = 100, quantiles = {levels} }}'
    )
    run_study(tmp_path / "study.toml", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert page.count("R0 is the spectral radius") == page.count("van den Driessche P, Watmough J") == 1
    assert '<tr><td>runs</td><td class="number">100</td></tr>' in page
    assert "<td>initial.infected</td>" in page


def test_a_wide_and_long_table_continues_under_its_labels():
    values = pd.DataFrame(np.arange(40 * 20).reshape(40, 20) + 1000).add_prefix("column_")
    frame = pd.DataFrame(dict(output=["a", "b"] * 20, time=np.arange(40) / 4 + 2000)).join(values)
    grid = printed_tables.of_frame(frame, "Values.", "")
    assert grid.caption == "Values. The first 30 of 40 rows." and len(grid.blocks) > 1
    assert all([column.cells[1] for column in block[:2]] == ["b", "2000.25"] for block in grid.blocks)
    assert [column.cells[1] for block in grid.blocks for column in block[2:]] == [f"1,0{n}" for n in range(20, 40)]


def test_a_fitted_start_is_shown_as_a_year():
    frame = pd.DataFrame(dict(parameter=["initial.time", "initial.I"], estimate=[1985.3712] * 2))
    assert printed_tables.of_frame(frame, "", "").blocks[0][1].cells == ["1985.37", "1,985"]
