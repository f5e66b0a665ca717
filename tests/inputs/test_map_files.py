"""A map gives the same field however it was saved, or a message that names the cause."""

import io
import re
import zipfile
from pathlib import Path

import imagecodecs
import numpy as np
import openpyxl
import pandas as pd
import pytest
import tifffile
from PIL import Image

import fpcloak as fp
from fpcloak.model.fields.coefficients import checked_scalar
from fpcloak.model.identity import fingerprint
from fpcloak.report.case_report import case_report
from fpcloak.report.terminal import as_text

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
    return checked_scalar("D", {"file": file, **keys}).field("D", box, box.bounds, positive=True)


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
    "matrix under six words": text(MATRIX, "Diffusion map gel sample number three"),
    "matrix from pandas with closed rows": pd.DataFrame(MATRIX).to_csv(lineterminator=",\n"),
    "matrix from pandas": text(np.column_stack([range(5), MATRIX]), ",0,1,2,3,4,5"),
    "matrix with coordinates": text(
        np.column_stack([Y[:, 0], MATRIX])[::-1], "y," + text(X[:1]).strip()
    ),
    "matrix with x down its side": text(
        np.column_stack([X[0], MATRIX.T]), "x\\y," + text(Y.T[:1]).strip()
    ),
    "columns with a no-break space": text(ROWS, "x y Diffusion\xa0coefficient", " "),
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
    "palette.tif": lambda path: Image.fromarray(GREY).convert("RGB").quantize().save(path),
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
    ("col,row,D\n1,1,2\n2,1,2\n1,2,2\n2,2,2\n", "col, row, D.* coordinates = "),
    ("# i j D\n1 1 2\n2 1 2\n1 2 2\n", "i, j, D.* coordinates = "),
    ("u,v,D\num,um,um2/s\n1,1,2\n2,1,2\n1,2,2\n", "u, v, D.* coordinates = "),
    ("col,row,D\n# day 3\n1.5,1,2\n2,1.2,2\n1,2,2\n", "col, row, D.* coordinates = "),
    ('"col" "row" "D"\n"1" 1 1 2\n"2" 2 1 2\n"3" 1 2 5\n', "col, row, D.* coordinates = "),
    ("id,V1,V2\n10,1,2\n20,3,4\n30,5,7\n", "index = true"),
    ("10,1.5,2.5\n20,3.5,4.5\n30,5.5,7.5\n40,1.5,2.2\n", "index = true"),
    ("y,D\n-0.5,1\n0,2\n0.5,3\n", "y, D.* coordinates = "),
    ("1,1,2\n2,1,2\n1,2,2\n2,2,2\n", r"either a matrix or columns.* coordinates = \[1, 2\]"),
    (text(np.column_stack([ROWS, ROWS[:, 2:], ROWS[:, 2:]])), "either a matrix or columns"),
    (text(np.block([[0, X[:1]], [Y[:, :1], MATRIX]])), "may be coordinates.* header = true"),
    (text(MATRIX) + ",,,,,\n", "padding or gaps"),
    (",,,,,\n" + text(MATRIX), "padding or gaps"),
    (
        text(MATRIX[:, :5], "V1,V2,V3,V4,V5,V6").replace("\n", ",\n").replace("6,\n", "6\n", 1),
        "missing",
    ),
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


def values_of(file, **keys):
    return checked_scalar("D", {"file": file, **keys}).samples.values.tolist()


@pytest.mark.parametrize(
    "matrix",
    [
        [[0, 1], [1, 0]],
        [[1], [2], [3], [4], [5]],
        [[0, 1, 2, 3, 4]],
        [[1, 2, 3], [4, 5, 6]],
        [[1, 5], [2, 7], [3, 4]],
        np.arange(30).reshape(5, 6).tolist(),
        np.add.outer(range(1, 7), range(6)).tolist(),
        [[0, 1, 2, 3]] * 4,
        [[n] * 4 for n in range(1, 6)],
    ],
)
def test_values_that_happen_to_count_are_values(matrix):
    Path("d.csv").write_text(text(matrix))
    assert values_of("d.csv") == matrix


def test_coordinates_are_chosen_by_name_or_number_and_may_be_reversed():
    downwards = np.column_stack([range(7, 37), ROWS * [1, -1, 1]])
    Path("d.csv").write_text(text(downwards, "id,x-Centre,y-Centre,mobility"))
    assert_is_the_matrix("d.csv", coordinates=["x-Centre", "-y-Centre"], column="mobility")
    assert_is_the_matrix("d.csv", coordinates=[2, -3], column=4)
    Path("bare.csv").write_text(text(downwards))
    np.save("d.npy", downwards)
    for file in ("bare.csv", "d.npy"):
        assert_is_the_matrix(file, coordinates=[2, -3], column=4)
    mistakes = [
        ({"coordinates": ["x-Centre", "y-Center"]}, "has the columns id, x-Centre, y-Centre"),
        ({"coordinates": ["x-Centre", "y-Centre"]}, "Set column to one of id, mobility"),
        ({"coordinates": [2, 3], "column": 3}, "y-Centre as a coordinate"),
        ({"coordinates": [2, 9], "column": 3}, "no column 9"),
        ({"coordinates": ["id", "id"]}, "a column for each axis"),
        ({"coordinates": "x"}, "a column for each axis"),
        ({"palette": "greys"}, "is a table, and has no palette"),
    ]
    for keys, message in mistakes:
        with pytest.raises(fp.InputError, match=message):
            field_of("d.csv", **keys)


@pytest.mark.parametrize("separator", [",", "   "])
def test_a_time_chooses_its_column_and_is_never_replaced(separator):
    header = separator.join(["% x", "y", "D (m^2/s) @ t=0", "D (m^2/s) @ t=1"])
    Path("d.csv").write_text(text(np.insert(ROWS, 2, 1, axis=1), header, separator))
    for column in ("D (m^2/s) @ t=1", "D @ t = 1.0", "d [m²/s]\xa0@ t=1"):
        assert_is_the_matrix("d.csv", column=column)
    for column, message in {None: "Set column", "D": "could be any of"}.items():
        with pytest.raises(fp.InputError, match=f"{message}.*t=0.*t=1"):
            field_of("d.csv", column=column)
    Path("d.csv").write_text(text(ROWS, header.rpartition(separator)[0], separator))
    for column in ("D (m^2/s) @ t=1", "D (um^2/s)"):
        with pytest.raises(fp.InputError, match=rf"{re.escape(column)} is missing.* @ t=0"):
            field_of("d.csv", column=column)


@pytest.mark.parametrize(
    ("name", "code_page"),
    [("Диффузия", "cp1251"), ("błona", "cp1250"), ("拡散係数", "cp932"), ("διάχυση", "cp1253")],
)
def test_names_in_other_code_pages_are_found_or_their_cause_is_named(name, code_page):
    Path("d.csv").write_text(text(np.insert(ROWS, 2, 1, axis=1), f"x,y,n,{name}"), code_page)
    assert_is_the_matrix("d.csv", column=name)
    with pytest.raises(fp.InputError, match="save it as UTF-8"):
        field_of("d.csv")
    Path("case.toml").write_text(REGION.format(name), code_page)
    with pytest.raises(fp.InputError, match="Save it as UTF-8"):
        fp.Case.from_file("case.toml")


REGION = '[[region]]\nname = "{}"\nshape = "disc"\ncentre = [0, 0]\nradius = 0.1\nboundary = 1.0'


def test_western_names_are_read_with_a_warning_and_may_hold_any_space():
    Path("case.toml").write_text(REGION.format("größe\xa01"), "cp1252")
    with pytest.warns(UserWarning, match="code page was guessed"):
        assert fp.Case.from_file("case.toml").sinks[-1] == "größe\xa01"
    with pytest.raises(fp.InputError, match=r"invisible character U\+200B"):
        fp.Disc([0, 0], 0.1, name="gel\u200b", boundary=1.0)


def test_what_an_editor_hides_is_named():
    Path("case.toml").write_bytes(REGION.format("größe süß").encode() + b" # \xb5m")
    with pytest.warns(UserWarning, match="größe süß"):
        fp.Case.from_file("case.toml")
    mistakes = {
        "Line 2 has a no-break space": REGION.replace("name ", "name\xa0").encode(),
        "save it as UTF-8": REGION.format("表").encode("cp932"),  # its second byte is a backslash
    }
    for message, content in mistakes.items():
        Path("case.toml").write_bytes(content)
        with pytest.raises(fp.InputError, match=message):
            fp.Case.from_file("case.toml")


def rewrite_the_sheet(pattern, replacement):
    with zipfile.ZipFile("d.xlsx") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = "xl/worksheets/sheet2.xml"
    parts[sheet], count = re.subn(pattern, replacement, parts[sheet])
    assert count
    with zipfile.ZipFile("d.xlsx", "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def test_a_workbook_with_a_stale_size_or_with_formulas():
    workbook(MATRIX)
    rewrite_the_sheet(rb'<dimension ref="[^"]*"', b'<dimension ref="A1:B2"')
    assert_is_the_matrix("d.xlsx")
    for saved in (b"<v></v>", b"<v>0</v>", rb"<v>\1</v>"):
        workbook([[*row[:5], f"={row[5]}"] for row in MATRIX])
        rewrite_the_sheet(rb"<f>([^<]*)</f><v ?/?>(</v>)?", rb"<f>\1</f>" + saved)
        if b"1" in saved:
            assert_is_the_matrix("d.xlsx")
            continue
        with pytest.raises(fp.InputError, match="formulas whose values were never calculated"):
            field_of("d.xlsx")
    workbook([["x", "y", "D", "twice"], *([*row, "=2*C2"] for row in ROWS)])
    assert_is_the_matrix("d.xlsx")


def test_imagej_signs_are_restored_and_other_calibrations_are_warned_of():
    def save(offset, slope):
        description = {"cf": 0, "c0": offset, "c1": slope}
        tifffile.imwrite("d.tif", np.uint16([[33792, 32767]]), imagej=True, metadata=description)

    save(-32768.0, 1.0)
    assert values_of("d.tif") == [[1024, -1]]
    save(0.0, 0.5)
    assert values_of("d.tif") == [[33792, 32767]]
    case = fp.Case(medium=fp.Medium(Path("d.tif")))
    assert "ImageJ's calibration" in " ".join(case_report(case).warnings)


def test_an_empty_last_column_is_left_out_with_a_warning_unless_gaps_have_a_label():
    Path("d.csv").write_text(text(MATRIX).replace("\n", ",\n"))
    assert_is_the_matrix("d.csv")
    case = fp.Case(box=BOX, medium=fp.Medium(Path("d.csv")))
    assert "Warning: In medium.diffusivity (d.csv), the empty cell" in as_text(case_report(case))
    with pytest.raises(fp.InputError, match="padding or a gap"):
        field_of("d.csv", labels={"nan": "reflecting"})


def test_tiffs_that_are_not_one_stack():
    for page in (GREY, GREY[:3]):
        tifffile.imwrite("sizes.tif", page, append=True)
    with tifffile.TiffWriter("cut.tif") as tiff:
        for _ in range(4):
            tiff.write(GREY, metadata=None)
    with tifffile.TiffFile("cut.tif") as tiff:
        end = tiff.pages[3].offset
    Path("cut.tif").write_bytes(Path("cut.tif").read_bytes()[:end])
    pair = np.dstack([GREY, GREY + 1])
    tifffile.imwrite("two.tif", pair, planarconfig="contig", extrasamples=["unspecified"])
    messages = {"sizes.tif": "different sizes", "cut.tif": "cut short", "two.tif": "2 channels"}
    for file, message in messages.items():
        with pytest.raises(fp.InputError, match=message):
            field_of(file)


def test_a_stack_of_one_page_is_that_page():
    tifffile.imwrite("d.tif", MATRIX[None])
    assert_is_the_matrix("d.tif")


def test_labels_or_a_key_settle_what_a_grey_palette_means():
    image = Image.fromarray(np.uint8([[0, 1, 2]]))
    image.putpalette([200] * 3 + [0] * 3 + [90] * 3)
    for file in ("d.png", "d.tif", "d.bmp"):
        image.save(file)
        assert values_of(file) == values_of(file, labels=dict.fromkeys([0, 90, 200], 1))
        assert values_of(file) == [[200, 0, 90]]
        assert values_of(file, labels=dict.fromkeys([0, 1, 2], 1)) == [[0, 1, 2]]
        assert values_of(file, palette="indices") == [[0, 1, 2]]
    image = Image.fromarray(np.arange(256, dtype="u1")[None])
    image.putpalette(np.repeat(range(255, -1, -1), 3).tolist())
    image.save("d.png")
    with pytest.raises(fp.InputError, match='palette = "indices" or "greys"'):
        field_of("d.png")
    assert values_of("d.png", palette="greys") == [list(range(255, -1, -1))]


MASK = np.uint8([[[255, 0, 0], [0, 0, 255]], [[0, 128, 0], [255, 0, 0]]])
MASKS = {
    "rgb.png": lambda path: Image.fromarray(MASK).save(path),
    "rgba.png": lambda path: Image.fromarray(MASK).convert("RGBA").save(path),
    "palette.png": lambda path: Image.fromarray(MASK).quantize().save(path),
    "16.png": lambda path: imagecodecs.imwrite(path, MASK * np.uint16(257)),
    "rgb.bmp": lambda path: Image.fromarray(MASK).save(path),
    "rgb.tif": lambda path: tifffile.imwrite(path, MASK, compression="lzw"),
    "palette.tif": lambda path: Image.fromarray(MASK).quantize().save(path),
    "planes.tif": lambda path: tifffile.imwrite(
        path, np.moveaxis(MASK, 2, 0), photometric="rgb", planarconfig="separate"
    ),
}
QUARTERS = np.array([[-0.3, 0.3], [0.3, 0.3], [-0.3, -0.3], [0.3, -0.3]])


@pytest.mark.parametrize("file", MASKS)
def test_labels_by_colour(file):
    MASKS[file](file)
    labels = {"#FF0000": 2.0, "#00f": 3.0, "#008000ff": 4.0}
    assert field_of(file, labels=labels)(QUARTERS).tolist() == [2, 3, 4, 2]
    with pytest.raises(fp.InputError, match=r"is #008000 at \(-0.3, -0.25\).* \(#0000ff, #ff0000"):
        field_of(file, labels={"#ff0000": 2.0, "#0000ff": 3.0})


def test_colours_survive_changes_and_storage():
    Image.fromarray(np.dstack([MASK, np.uint8([[255, 255], [0, 255]])])).save("d.png")
    labels = {"#ff0000": 2.0, "#0000ff": "absorbing", "nan": "reflecting"}
    case = fp.Case(medium=fp.Medium({"file": "d.png", "labels": labels}))
    assert case.sinks == ("bottom", "label-0000ff") and fp.Case.from_dict(case.to_dict()) == case
    changed = case.updated({"medium.diffusivity.labels.#FF0000": 5.0}).medium.diffusivity
    found = changed.field("D", BOX, BOX.bounds, positive=True)(QUARTERS)
    np.testing.assert_array_equal(found, [5, np.nan, np.nan, 5])
    with pytest.raises(fp.InputError, match=r"colour image.* by colour"):
        case.updated({"medium.diffusivity.labels": {255: 1.0}})
    with pytest.raises(fp.InputError, match="both colours and numbers"):
        case.updated({"medium.diffusivity.labels.3": 1.0})
    in_memory = fp.Medium({"values": MASK / 255, "labels": labels}).diffusivity
    assert in_memory.samples.values.tolist() == [[0xFF0000, 0xFF], [0x8000, 0xFF0000]]


def labelled_arrays():
    xarray = pytest.importorskip("xarray")
    array = xarray.DataArray(MATRIX, {"y": Y[:, 0], "x": X[0]}, name="D")
    long = pd.DataFrame(ROWS, columns=["x", "y", "D"])
    return [
        *(array, array.sortby("y"), array.T, array[:, ::-1], array.expand_dims("time")),
        array.rename(x="X", y="Y").sortby("Y").T,
        *(long, long.rename(columns=str.upper), long.set_index(["y", "x"])["D"]),
        long.pivot(index="y", columns="x", values="D"),
        long.pivot(index="x", columns="y", values="D"),
    ]


def test_coordinates_count_with_other_keys_too():
    for array in labelled_arrays():
        for given in (array, {"values": array, "scale": 1}):
            field = fp.Medium(given).diffusivity.field("D", BOX, BOX.bounds, positive=True)
            np.testing.assert_allclose(field(ROWS[:, :2]), ROWS[:, 2])
    rising = labelled_arrays()[1]
    in_microns = rising.assign_coords(x=1e6 * rising.x, y=1e6 * rising.y)
    assert_is_the_matrix(None, values=in_microns, extent=[-0.6, 0.6, -0.5, 0.5])
    assert_is_the_matrix(None, values=rising, extent=[-0.5, 0.5, -0.4, 0.4])
    assert_is_the_matrix(None, values=rising.rename(x="a", y="b"), coordinates=["a", "b"])
    assert_is_the_matrix(None, values=rising.T.drop_vars(["x", "y"]), origin="lower")
    corner = rising[:2, :2]
    assert fp.Medium(corner).diffusivity.samples.points.shape == (4, 2)


def test_axes_that_do_not_say_where_they_run_are_refused():
    rising = labelled_arrays()[1]
    mistakes = [
        (rising.rename(x="lon", y="lat"), "'lat' and 'lon'.* coordinates = "),
        (pd.DataFrame(MATRIX, Y[:, 0], X[0]), "with no names.* coordinates = "),
        (pd.DataFrame(ROWS[:5], columns=["col", "row", "D"]), "col, row, D.* coordinates = "),
        ({"values": rising, "origin": "upper"}, "own coordinates say otherwise"),
        ({"values": rising.assign_coords(x=range(6), y=range(5))}, "Set origin"),
    ]
    for given, message in mistakes:
        with pytest.raises(fp.InputError, match=message):
            fp.Medium(given)
    assert_is_the_matrix(None, values=pd.DataFrame(MATRIX))
    assert_is_the_matrix(None, values=mistakes[1][0], coordinates=False)


def test_how_a_map_was_read_is_no_part_of_its_identity():
    def name(given):
        return fingerprint(fp.Case(box=BOX, medium=fp.Medium(given)))

    Path("d.csv").write_text(text(MATRIX, "0,1,2,3,4,5"))
    ways = [
        {"file": "d.csv", "header": True, "coordinates": False},
        {"values": labelled_arrays()[0]},
    ]
    assert {name(way) for way in ways} == {name(MATRIX)}
    case = fp.Case(box=BOX, medium=fp.Medium(potential=ways[0]))
    assert (
        case.updated({"medium.potential.header": False}).medium.potential.samples.values.size == 36
    )
