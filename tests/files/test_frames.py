"""XYZ files, LAMMPS dumps, and plain tables that hold several frames."""

import numpy as np
import pytest

from torchmv.cli.resume import _compared_settings
from torchmv.experiments.initial_file import ParticleFile
from torchmv.files import read_particles

X = np.array([[0.5, 1.25, -2.0], [3.0, 0.25, 1.5], [-1.0, 2.5, 0.75]])


def lines(*columns):
    return "".join(" ".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def xyz(x, comment="", species=("O", "H", "H")):
    return f"   {len(x)}\n{comment}\n" + lines(species, *x.T)


def dump(x, names="x y z", box="pp pp pp\n-2 6\n0 4\n-4 4"):
    head = f"ITEM: TIMESTEP\n100\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS {box}\n"
    atoms = lines([30, 4, 10], [2, 1, 1], *x[[2, 0, 1]].T)
    return f"{head}ITEM: ATOMS id type {names}\n{atoms}"


@pytest.fixture
def read(tmp_path):
    def read(content, name="atoms.xyz", **options):
        (tmp_path / name).write_text(content)
        return read_particles(tmp_path / name, **options).tolist()

    return read


@pytest.mark.parametrize("comment", ["", "water", "-76.4", "1 2 3 4", "# i = 3, E = -1.5", 'a "b'])
@pytest.mark.parametrize("name", ["atoms.xyz", "atoms.txt"])
def test_xyz_gives_its_positions(read, comment, name):
    content = xyz(X, comment)
    for options in ({}, {"columns": [1, 2, 3]}, {"columns": [1, 2, 3], "skip_lines": 2}):
        assert read(content, name, **options) == X.tolist()
    assert read(content + "\nEND\n", name, columns=["z", "x"]) == X[:, [2, 0]].tolist()


def test_xyz_with_atomic_numbers_or_without_a_count(read):
    assert read(xyz(X, species=(8, 1, 1))) == read(lines(*X.T)) == X.tolist()


def test_extended_xyz_names_its_columns(read):
    comment = 'Lattice="9 0 0 0 9 0 0 0 9" Properties=species:S:1:vel:R:3:pos:R:3:q:R:1 pbc="T T T"'
    content = xyz(np.c_[2 * X, X, [7, 8, 9]], comment)
    assert read(content) == X.tolist()
    assert read(content, columns=["vel_y", "q"]) == [[2.5, 7], [0.5, 8], [5, 9]]


@pytest.mark.parametrize("names", ["x y z", "xu yu zu"])
def test_a_dump_is_sorted_by_its_ids(read, names):
    content = "ITEM: UNITS\nlj\nITEM: TIME\n0.5\n" + dump(X, names)
    assert read(content, "dump.atom") == X.tolist()
    assert read(content, columns=["type", "y"]) == [[1, 1.25], [1, 0.25], [2, 2.5]]


@pytest.mark.parametrize(
    ("box", "edges"),
    [
        ("pp pp pp\n-2 6\n0 4\n-4 4", [[8, 0, 0], [0, 4, 0], [0, 0, 8]]),
        ("xy xz yz pp pp pp\n-3 8 2\n0 5 -1\n-4 4 1", [[8, 0, 0], [2, 4, 0], [-1, 1, 8]]),
        ("abc origin pp pp pp\n8 1 0 -2\n0 4 2 0\n1 0 8 -4", [[8, 1, 0], [0, 4, 2], [1, 0, 8]]),
    ],
)
def test_scaled_coordinates_become_positions(read, box, edges):
    scaled = np.linalg.solve(np.transpose(edges), (X - [-2, 0, -4]).T).T
    content = dump(scaled, "xs ys zs", box)
    np.testing.assert_allclose(read(content), X, atol=1e-14)
    np.testing.assert_allclose(read(content, columns=["xs", "z"]), np.c_[scaled[:, 0], X[:, 2]])


@pytest.mark.parametrize(("write", "heading"), [(xyz, 2), (dump, 9)])
def test_one_of_several_frames_must_be_chosen(read, write, heading, tmp_path):
    content, last = write(X) + write(X + 1) + write(X + 2), 2 * (heading + 3)
    for options in ({}, {"skip_lines": heading, "columns": [2, 3]}):
        with pytest.raises(ValueError, match=f"3 frames.*`frame=-1` or `skip_lines={last}`"):
            read(content, **options)
    assert read(content, frame=-1) == read(content, skip_lines=last) == (X + 2).tolist()
    assert ParticleFile(str(tmp_path / "atoms.xyz"), frame=1).particles.tolist() == (X + 1).tolist()
    cut = content[: content.rstrip().rindex("\n")]
    with pytest.raises(ValueError, match="2 of its 3 atoms.*frame=-2"):
        read(cut, frame=-1)
    assert read(cut, frame=-2) == (X + 1).tolist()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (xyz(X) + "H 1 2 3\n", {}, "line 6 .*no frame"),
        (xyz(X).replace("0.25", "nan"), {}, "line 4, column 3"),
        (xyz(X), {"frame": 1}, "no frame 1"),
        (xyz(X), {"dim": 2}, "dimension is 2"),
        (dump(X, "vx vy vz"), {}, "none of the columns"),
        (lines(*X.T), {"frame": 0}, "frame=.*is for XYZ"),
    ],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "content",
    [
        "frame x\n" + lines([0, 0, 1, 1], [0.5, 1.5, 0.75, 1.25]),
        "id x\n" + lines([1, 2, 1, 2], [0.5, 1.5, 0.75, 1.25]),
        "x\n# t = 0\n0.5\n1.5\n# t = 1\n0.75\n1.25\n",
        "x\n0.5\n1.5\n\n\n0.75\n1.25\n",
    ],
)
def test_a_plain_table_of_several_frames_is_read_with_a_warning(read, content):
    with pytest.warns(RuntimeWarning, match="several frames"):
        assert len(read(content, "cloud.txt", columns="x")) == 4


@pytest.mark.filterwarnings("error")
def test_a_table_with_its_frame_numbers_needs_no_warning(read):
    content = "id frame x\n" + lines([1, 2, 1, 2], [0, 0, 1, 1], [0.5, 1.5, 0.75, 1.25])
    assert read(content, "cloud.txt", columns=["frame", "x"])[-1] == [1, 1.25]


def test_a_run_from_before_these_options_resumes():
    keys = {"_target_": "torchmv.experiments.initial_file.ParticleFile", "path": "cloud.csv"}
    newer = {**keys, "skip_footer": None, "frame": None}
    assert _compared_settings({"initial": keys}) == _compared_settings({"initial": newer})


def test_the_corners_of_a_box_that_is_tilted_twice_the_same_way(tmp_path):
    """The edges are (4, 0, 0), (1, 5, 0) and (2, 0, 6), so x reaches 7."""
    head = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\nITEM: BOX BOUNDS xy xz yz pp pp pp\n"
    atoms = "ITEM: ATOMS id xs ys zs\n1 1 0 0\n2 1 1 1\n"
    (path := tmp_path / "dump.txt").write_text(head + "0 7 1\n0 5 2\n0 6 0\n" + atoms)
    assert read_particles(path).tolist() == [[4, 0, 0], [7, 5, 6]]
