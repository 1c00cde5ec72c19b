"""What stands above and below the particles of a table: units, totals and closing text."""

import re

import numpy as np
import pytest

from torchmv.files import read_particles

X = [[0.5, -1.25], [1.5, 0.75], [-2.125, 1.75]]
ROWS = "0.5,-1.25\n1.5,0.75\n-2.125,1.75\n"
PLAIN = "x,v\n" + ROWS
NUMBERED = "id,x,v\n7,0.5,-1.25\n2,1.5,0.75\n9,-2.125,1.75\n"
NAMED = "name,x,v\na,0.5,-1.25\nb,1.5,0.75\nc,-2.125,1.75\n"
SPACED = PLAIN.replace(",", " ")

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "cloud.csv").write_text(content, encoding="utf-8")
        return read_particles(tmp_path / "cloud.csv", **options).tolist()

    return read


@pytest.mark.parametrize("units", ["-,-", "m,-", "1,1/s", "[-],[m/s]", "(1),(µm)", "-,knots", "m,"])
@pytest.mark.parametrize(("table", "label"), [(PLAIN, ""), (NUMBERED, ","), (NUMBERED, "-,")])
def test_a_row_of_units_is_skipped(read, units, table, label):
    content = table.replace("\n", f"\n{label}{units}\n", 1)
    assert read(content) == read(content, columns=["x", "v"]) == read(content, header=True) == X


@pytest.mark.parametrize(
    "content",
    [
        PLAIN + "End of data\n",
        PLAIN + "\nSource: the lab\nExported on 1 March 2024,\n",
        PLAIN + "(3 rows)\n",
        SPACED + "-------\nWritten at step 300 of 500\nEND\n",
        NAMED + "Measured by the second camera\n",
        NUMBERED + "Total,-0.125,1.25\n",
        NUMBERED + ",-0.125,1.25\n",
        NUMBERED + "Yhteensä,-0.13,1.25\n",
        NUMBERED + "-----\nSum,-0.125,\nMean,-0.042,0.417\nStd,1.87,1.53\nEnd of the report\n",
        NAMED + "Average,-0.0417,0.4167\n",
    ],
)
def test_a_footer_is_skipped(read, content):
    assert read(content, columns=["x", "v"]) == X
    assert content.startswith("name") or read(content) == X


@pytest.mark.parametrize(
    "content",
    [
        PLAIN + "Total,-0.125,1.25\n",
        PLAIN + "3\n",
        PLAIN + "\nStatistics\nrows,3\nseed,42\n",
        PLAIN + "n/a,n/a\n",
        NUMBERED + "Total,7,8\n",
        NAMED + "d,,\n",
        NAMED + "d\n",
    ],
)
def test_a_doubtful_footer_is_refused_with_an_option_that_works(read, content):
    with pytest.raises(ValueError, match="skip_footer") as caught:
        read(content, columns=["x", "v"])
    count = int(re.search(r"skip_footer=(\d+)", str(caught.value))[1])
    assert read(content, columns=["x", "v"], skip_footer=count) == X


@pytest.mark.parametrize(
    "content",
    [
        PLAIN + "-0.125,1.25\n",
        PLAIN + "-0.125,1.25\n-0.042,0.417\n\nEnd of data\n\n",
        NUMBERED + "18,-0.125,1.25\n",
        NAMED + "all,-0.125,1.25\n",
    ],
)
def test_a_row_that_only_matches_the_sums_stays_with_a_warning(read, content):
    with pytest.warns(RuntimeWarning, match="skip_footer") as caught:
        assert read(content, columns=["x", "v"])[:4] == [*X, [-0.125, 1.25]]
    count = int(re.search(r"skip_footer=(\d+)", str(caught[0].message))[1])
    assert read(content, columns=["x", "v"], skip_footer=count) == X


@pytest.mark.parametrize("form", ["%.3f", "%g", "%.18e"])
def test_unlabelled_totals_of_many_rounded_rows(tmp_path, form):
    x, path = np.random.default_rng(0).normal(size=(1500, 2)), tmp_path / "cloud.txt"
    np.savetxt(path, np.vstack([x, x.sum(0)]), form)
    with pytest.warns(RuntimeWarning, match="line 1501 .*sums.*skip_footer=1"):
        read_particles(path)
    assert len(read_particles(path, skip_footer=0)) == 1501


def test_a_total_among_the_particles_is_refused(read):
    for row in ("7,", "9,"):
        with pytest.raises(ValueError, match="looks like a summary"):
            read(NUMBERED.replace(f"\n{row}", f"\nTotal,2,-0.5\n{row}"), columns=["x", "v"])


@pytest.mark.parametrize(("name", "label"), [("b", "mean"), ("a", "avg"), ("c", "std")])
def test_a_particle_with_the_name_of_a_statistic_stays_with_a_warning(read, name, label):
    with pytest.warns(RuntimeWarning, match="looks like a summary"):
        assert read(NAMED.replace(f"\n{name},", f"\n{label},"), columns=["x", "v"]) == X


def test_particles_that_resemble_a_footer_stay(read):
    assert len(read("x,v\n-1,0\n1,0\n0,1.5\n0,-1.5\n0,0\n")) == 5
    assert len(read("x,v\n0.25,0.25\n0.75,0.25\n0.25,0.75\n0.75,0.75\n0.5,0.5\n")) == 5
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    ring = np.c_[np.r_[np.cos(angles), 0] + np.pi, np.r_[np.sin(angles), 0] + np.e].tolist()
    assert read("".join(f"{x},{y}\n" for x, y in ring)) == ring
    assert read(NUMBERED.replace("9,", ","), columns=["x", "v"]) == X
    assert read(NAMED.replace("a,0", "mean,0").replace("c,", "mean,"), columns=["x", "v"]) == X
    assert read('x,note\n1.5,a\n2.5,"one line\nand then the next"\n', columns="x") == [[1.5], [2.5]]


@pytest.mark.parametrize("summary", ["Total (n=2),3.75", "avg,1.875"])
def test_a_doubtful_label_gives_advice_that_works(read, summary):
    content = f"name,x\na,1.5\nb,2.25\n{summary}\n"
    with pytest.warns(RuntimeWarning, match="skip_footer=1"):
        read(content, columns="x")
    assert read(content, columns="x", skip_footer=1) == [[1.5], [2.25]]
