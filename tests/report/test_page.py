"""The page in a real browser, the plots, and names that must stay text everywhere."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.integrate import trapezoid

import gprisk
from gprisk import report
from gprisk.report.as_csv import csv_text

NAMES = ["<script>document.title='x'</script>", "[red]", "$x_$", "=1+1"]
HEADINGS = ["The curve", "The risk's distribution", "Each spec", "Drivers", "Model checks"]
HEADINGS += ["To repeat it"]


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = gprisk.Inputs(dict.fromkeys("abc", stats.norm())).design(14).numpy()
    Path("runs.csv").write_text(csv_text(NAMES, np.column_stack([X, X.sum(1)]).tolist()))
    laws = "".join(f'"{x}" = {{ distribution = "normal", mean = 0, std = 1 }}\n' for x in NAMES[:3])
    Path("s.toml").write_text(
        f'runs = "runs.csv"\n[inputs]\n{laws}[specs]\n"=1+1" = {{ upper = 1 }}\n'
        '[curve]\nalong = "$x_$"\nlower = -2\nupper = 2\npoints = '
        '5\n[model]\nhyperparameters = "mode"\n'
    )
    return "s.toml"


def test_the_page_stands_alone_fits_a_phone_and_keeps_names_as_text(cli, study, phone):
    assert cli("curve", study, "--report", "r.html", "--samples", 999, "--seed", 7)[0] == 0
    asked = []
    phone.on("request", lambda request: asked.append(request.url))
    phone.goto(Path("r.html").resolve().as_uri())
    assert [url for url in asked if not url.startswith("data:")] == [phone.url]
    assert phone.inner_text("body").startswith("Enough runs")
    assert phone.locator("h2").all_inner_texts() == HEADINGS
    assert phone.locator("script").count() == 0
    assert all(
        name in phone.locator("main").inner_text().split("To repeat it")[0] for name in NAMES
    )
    assert phone.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 10
    assert phone.evaluate("document.documentElement.scrollWidth") <= 360
    digest = hashlib.sha256(cli("export", study)[1].encode()).hexdigest()
    assert all(text in phone.inner_text("dl") for text in (digest, "--seed 7", gprisk.__version__))
    assert 2 <= phone.pdf(format="A4").count(b"/Type /Page\n") <= 5


def test_names_stay_text_in_the_terminal_and_in_an_export(cli, study):
    out = cli("sensitivity", study, "--samples", 999, "--plot", "p.svg")[1]
    assert all(name in out for name in NAMES)
    exported = cli("export", study)[1]
    assert exported.splitlines()[0].endswith(",'=1+1")
    Path("runs.csv").write_text(exported)
    assert cli("export", study)[1] == exported


def test_a_report_never_takes_the_place_of_a_table(cli, study):
    before = Path("runs.csv").read_bytes()
    for target, cause in (("runs.csv", "ends in .html"), ("no/r.html", "cannot be written")):
        status, _, err = cli("assess", study, "--report", target)
        assert (status, cause in err) == (2, True)
    assert Path("runs.csv").read_bytes() == before


def test_each_plot_draws_its_figures_on_the_axes_that_it_is_given():
    inputs = gprisk.Inputs({"_a": stats.norm(), "$b": stats.norm()})
    loop = gprisk.Study(inputs, gprisk.Spec(upper=1))
    risk = loop.run(lambda x: x[:, 0] + np.sin(2 * x[:, 1]), max_runs=13)
    density, history, checks, lines = Figure().subplots(4)
    assert report.plot_density(risk, density) is density
    x, y = density.lines[0].get_data()
    assert trapezoid(y, np.log10(x) if density.get_xscale() == "log" else x) == pytest.approx(
        0.99, abs=0.01
    )
    assert report.plot_history(loop, history).lines[0].get_xydata()[-1].tolist() == [13, risk.mean]
    assert (
        sum(
            len(bars[0].get_xdata())
            for bars in report.plot_validation(loop.model, ax=checks).containers
        )
        == 13
    )
    result = gprisk.pli(loop.model, inputs, gprisk.Spec(upper=1), [-1, 1], paths=0, samples=999)
    legend = report.plot_pli(result, lines).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {"_a", r"\$b"}
