"""A map gives the same field however it was saved, or a message that names the cause."""

import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import tifffile
from PIL import Image

import fpcloak as fp
from fpcloak.model.media.maps import Map

BOX = fp.Box(size=[1.2, 1])
# The first row is the top, and no flip or turn leaves it alone.
MATRIX = 10.0 + np.arange(30).reshape(5, 6) ** 2 % 37
X, Y = np.meshgrid(np.linspace(-0.5, 0.5, 6), np.linspace(0.4, -0.4, 5))
ROWS = np.random.default_rng(0).permutation(np.column_stack([X.ravel(), Y.ravel(), MATRIX.ravel()]))
COMSOL = """% Model:              gel.mph
% Version:            COMSOL 6.1.0.252
% Date:               Mar 3 2024, 10:15
% Dimension:          2
% Nodes:              30
% Expressions:        1
% Description:        Diffusion coefficient, xx-component
% Length unit:        µm
"""


@pytest.fixture(autouse=True)
def in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(rows, header="", separator=",", number="%.12g"):
    buffer = io.StringIO()
    np.savetxt(buffer, rows, number, separator, header=header, comments="")
    return buffer.getvalue()


def field_of(file, box=BOX, **keys):
    return Map.from_table("D", {"file": file, **keys}).field("D", box, box.bounds, positive=True)


def assert_is_the_matrix(file, **keys):
    found = field_of(file, **keys)(np.column_stack([X.ravel(), Y.ravel()]))
    np.testing.assert_allclose(found, MATRIX.ravel(), rtol=1e-9)


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(list(row))
    book.save("d.xlsx")


TEXTS = {
    "matrix": text(MATRIX),
    "matrix with spaces": text(MATRIX, "# D in µm²/s", " ", "%.6e"),
    "matrix under a title": text(MATRIX, "Gel 3, 25 °C\n", "\t"),
    "matrix with decimal commas": text(MATRIX, "", ";", "%.2f").replace(".", ","),
    "matrix from pandas": text(np.column_stack([range(5), MATRIX]), ",0,1,2,3,4,5"),
    "columns": text(ROWS, "x,y,D"),
    "columns in another order": text(ROWS[:, ::-1], "D (µm²/s);Y [µm];X [µm]", ";"),
    "columns with bare units": text(ROWS[:, ::-1], "D_um2_s,y_um,x_um"),
    "columns with long names": text(ROWS[:, ::-1], "D,POSITION_Y,POSITION_X"),
    "columns with no names": text(ROWS, separator=" "),
    "columns among others": text(np.column_stack([range(30), ROWS, 0 * X.ravel()]), ",x,y,D,n"),
    "values called z": text(ROWS, "X,Y,Z"),
    "COMSOL": text(ROWS, COMSOL + "% x          y          tds.D_cxx (m^2/s)", "   "),
    "COMSOL as CSV": text(ROWS, COMSOL + "% X,Y,tds.D_cxx (m^2/s) @ t=0"),
    "a cut through 3D": text(np.insert(ROWS, 2, 0.3, axis=1), "% x  y  z  D (m^2/s)", "  "),
}


@pytest.mark.parametrize("layout", TEXTS)
def test_text(layout):
    for encoding, newline in (("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n")):
        Path("d.txt").write_text(TEXTS[layout], encoding, newline=newline)
        assert_is_the_matrix("d.txt")


GREY = MATRIX.astype(np.uint8)
WRITERS = {
    "matrix.npy": lambda path: np.save(path, np.asfortranarray(MATRIX.astype(">f4"))),
    "columns.npy": lambda path: np.save(path, ROWS),
    "float.tif": lambda path: tifffile.imwrite(path, MATRIX),
    "deflated.TIFF": lambda path: tifffile.imwrite(path, GREY, compression="zlib"),
    "imagej.tif": lambda path: tifffile.imwrite(path, MATRIX.astype("f4"), imagej=True),
    "lzw.tif": lambda path: Image.fromarray(MATRIX.astype("f4")).save(path, compression="tiff_lzw"),
    "rgb.tif": lambda path: tifffile.imwrite(path, np.dstack([GREY] * 3)),
    "8.png": lambda path: Image.fromarray(GREY).save(path),
    "16.png": lambda path: Image.fromarray(MATRIX.astype(np.uint16)).save(path),
    "rgba.png": lambda path: Image.fromarray(GREY).convert("RGBA").save(path),
    "palette.png": lambda path: Image.fromarray(GREY).convert("RGB").quantize().save(path),
    "grey.bmp": lambda path: Image.fromarray(GREY).save(path),
    "grey.pgm": lambda path: Image.fromarray(GREY).save(path),
    "d.xlsx": lambda path: workbook(MATRIX),
}


@pytest.mark.parametrize("file", WRITERS)
def test_binary_files(file):
    WRITERS[file](file)
    assert_is_the_matrix(file)
    whole = Path(file).read_bytes()
    for damaged in (b"", whole[:9], whole[: len(whole) // 2], b"1,2\n3,4\n"):
        Path(file).write_bytes(damaged)
        with pytest.raises(fp.InputError, match=file):
            field_of(file)


def test_workbooks():
    workbook([["Notes"]], [["Gel 3"], [], ["D", "x", "y"], *ROWS[:, [2, 0, 1]]])
    assert_is_the_matrix("d.xlsx")
    workbook([["Gel 3"], [], *([None, *row] for row in MATRIX)])
    assert_is_the_matrix("d.xlsx")
    workbook([["x", "y", "D"], *([str(x), y, str(d)] for x, y, d in ROWS)])
    assert_is_the_matrix("d.xlsx")
    workbook([*MATRIX[:2], [], *MATRIX[2:]])
    with pytest.raises(fp.InputError, match=r"d\.xlsx has a whole row"):
        field_of("d.xlsx")
    workbook(MATRIX, MATRIX)
    with pytest.raises(fp.InputError, match="alone on one sheet"):
        field_of("d.xlsx")


def test_origin_scale_extent_and_column():
    np.save("d.npy", MATRIX[::-1] / 4)
    assert_is_the_matrix("d.npy", origin="lower", scale=4)
    np.save("d.npy", np.pad(MATRIX, ((1, 0), (0, 2)), constant_values=99))
    assert_is_the_matrix("d.npy", extent=[-0.6, 1.0, -0.5, 0.7])
    Path("d.csv").write_text(text(np.column_stack([ROWS, 2 * ROWS[:, 2]]), "x,y,u (m/s),v (m/s)"))
    assert_is_the_matrix("d.csv", column="v", scale=0.5)
    with pytest.raises(fp.InputError, match=r"Set column to one of u \(m/s\), v"):
        field_of("d.csv")


def test_a_stack_is_z_rows_and_columns():
    cube, stack = fp.Box([1.2, 1, 2], dimension=3), np.stack([MATRIX + k for k in range(5)])
    np.save("d.npy", stack)
    tifffile.imwrite("d.tif", stack)
    rows = np.vstack([np.insert(ROWS, 2, 0.4 * k - 0.8, 1) + np.eye(4)[3] * k for k in range(5)])
    Path("d.csv").write_text(text(rows, "x,y,z,D"))
    for file in ("d.npy", "d.tif", "d.csv"):
        np.testing.assert_allclose(field_of(file, cube)(rows[:, :3]), rows[:, 3])
        with pytest.raises(fp.InputError, match=r"in 3D, and box\.dimension is 2"):
            field_of(file)


def test_labels_of_a_palette_are_its_indices():
    image = Image.fromarray(np.array([[0, 1], [2, 2]], dtype=np.uint8), "P")
    image.putpalette([255, 0, 0, 0, 255, 0, 0, 0, 255])
    image.save("d.png")
    field = field_of("d.png", labels={0: 3.0, 1: 4.0, 2: 5.0})
    assert field(np.array([[-0.3, 0.3], [0.3, 0.3], [0, -0.3]])).tolist() == [3, 4, 5]
    with pytest.raises(fp.InputError, match=r"is 2 at \(-0.3, -0.25\).* none of its labels \(0, 1"):
        field_of("d.png", labels={0: 3.0, 1: 4.0})
    with pytest.raises(fp.InputError, match=r"colour image, from row 1, column 1.* grey"):
        field_of("d.png")


def changed(values, index, value):
    values = values.copy()
    values[index] = value
    return values


SCATTERED = np.random.default_rng(1).random((100, 3))
MISTAKES = [
    (text(changed(MATRIX, (1, 4), np.nan)), r"missing \(NaN\) at \(0.3, 0.2\)\. Fill in"),
    (text(changed(MATRIX, (1, 4), 777)).replace("777", ""), r"missing \(NaN\) at \(0.3, 0.2\)"),
    (text(changed(MATRIX, (4, 0), 0)), r"is 0 at \(-0.5, -0.4\)\. .* floor.* labels"),
    (text(changed(MATRIX, (1, 4), np.inf)), "line 2: column 5 = inf"),
    (text(MATRIX) + "1,2\n", "line 6: 2 cells"),
    (text(ROWS[ROWS[:, 2] != MATRIX[0, 0]], "x,y,D"), r"missing \(NaN\) at \(-0.5, 0.4\)"),
    (text([*ROWS, [0.1, 0, 1]], "x,y,D"), r"at \(0.1, 0\).* another value at the same place"),
    (
        text(ROWS + np.array([0.6, 0.5, 0]), "x,y,D"),
        r"not cover the box.* x = 0 to 1.2.*extent",
    ),
    (text(SCATTERED, "x,y,D"), r"does not cover the box: its nearest point to \(-0.5"),
    (text(changed(ROWS, (2, 0), np.nan), "x,y,D"), "coordinate that is missing, in point 3"),
    (text(SCATTERED), "either a matrix or columns"),
    (text(ROWS[:, [1, 0, 2]], "row,col,value"), "row, col, value.* x and y"),
    (COMSOL + "% Grid\n1 2 3\n1 2 3\n% Data\n% D\n" + text(MATRIX[:3, :3]), "Spreadsheet"),
    ("x,y,D\n", "no rows of numbers"),
]


@pytest.mark.parametrize(("content", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_is_named_with_its_place(content, message):
    Path("d.csv").write_text(content)
    with pytest.raises(fp.InputError, match=message) as error:
        field_of("d.csv")
    assert "d.csv" in str(error.value)


def test_files_that_are_not_read():
    np.save("large.npy", np.zeros((2049, 2048), dtype=bool))
    np.save("complex.npy", MATRIX + 1j)
    np.save("objects.npy", np.array([{}]), allow_pickle=True)
    with Path("archive.npy").open("wb") as file:
        np.savez(file, MATRIX)
    Image.new("1", (2049, 2048)).save("large.png")
    messages = {
        "large.npy": "limit of 4,194,304 values",
        "large.png": "limit of 4,194,304 values",
        "complex.npy": "real numbers",
        "objects.npy": "Cannot read",
        "archive.npy": "Cannot read",
        "absent.png": "Check the path",
        "absent.csv": "Check the path",
        "photo.jpg": "TIFF, PNG",
    }
    for file, message in messages.items():
        with pytest.raises(fp.InputError, match=message):
            field_of(file)


def test_named_axes_bring_their_coordinates():
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray(MATRIX.T, {"x": X[0], "y": Y[:, 0]}, name="D").sortby("y")
    for given in (array, array.T, array.to_dataframe().reset_index()[["D", "y", "x"]]):
        field = fp.Medium(given).diffusivity.field("D", BOX, BOX.bounds, positive=True)
        np.testing.assert_allclose(field(ROWS[:, :2]), ROWS[:, 2])
    with pytest.raises(fp.InputError, match="with their coordinates"):
        fp.Medium(array.drop_vars("x"))


def test_an_array_of_columns_is_not_taken_for_a_matrix():
    given = fp.Medium(potential=ROWS).potential.field("U", BOX, BOX.bounds, positive=False)
    np.testing.assert_allclose(given(ROWS[:, :2]), ROWS[:, 2])
    layers = np.linspace(-1, 1, 200)[:, None] * np.ones(3)
    assert fp.Medium(potential=layers).potential.samples.points is None
    with pytest.raises(fp.InputError, match="either a matrix or columns"):
        fp.Medium(potential=SCATTERED)
    assert fp.Medium(potential={"values": SCATTERED}).potential.samples.points is None
