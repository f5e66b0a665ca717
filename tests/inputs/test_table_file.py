import numpy as np
import pytest

import fpcloak as fp
from fpcloak.inputs.maps.matrix_file import MatrixFile

MATRIX = [[0.5, 1, 2], [3, 4.5, -5e-9]]


@pytest.fixture
def table(tmp_path):
    def written(text, **options):
        (tmp_path / "map.csv").write_text(text)
        return MatrixFile(tmp_path / "map.csv", **options)

    return written


@pytest.mark.parametrize(
    "text",
    [
        "0.5 1 2\n3 4.5 -5e-9",
        "# 2 rows\nA map of sample 3\n\n0.5, 1, 2,\n3, 4.5, -5e-9,\n",
        "0,5;1;2\n3;4,5;-5e-9",
        ";;;\n;0,5;1;2\n;3;4,5;-5e-9",
        "0,5 1 2\n3 4,5 -5D-9 ! last",
        ",0,1,2\n0,0.5,1,2\n1,3,4.5,-5e-9",
        "0,1,2\n0.5,1,2\n3,4.5,-5e-9",
        '"","V1","V2","V3"\n"1",0.5,1,2\n"2",3,4.5,-5e-9',
    ],
)
def test_a_bare_matrix(table, text):
    assert table(text).names("x", "y") == []
    assert table(text).matrix().values.tolist() == MATRIX


@pytest.mark.parametrize("gap", ["", "nan", "NA", "#N/A", "--"])
def test_gaps_pass_only_on_request(table, gap):
    holed = table(f"{gap},1.5,2\n3,4,{gap}\n5,6,7")
    assert np.argwhere(np.isnan(holed.matrix(gaps=True).values)).tolist() == [[0, 0], [1, 2]]
    with pytest.raises(fp.InputError, match="line 1: column 1"):
        holed.matrix()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 3\n1 2 3\n4 5 6", "line 1: 2 cells"),
        ("1 x 3\n4 5 6\n7 8 9", "line 1: column 2 = 'x'"),
        ("1 2\n3 inf", "line 2: column 2 = inf"),
        ("1,2,,\n3,4,,", "padding or gaps"),
        ("only words", "no rows of numbers"),
        ("", "no rows of numbers"),
    ],
)
def test_a_faulty_matrix_is_named_by_line(table, text, message):
    with pytest.raises(fp.InputError, match=message):
        table(text).matrix(gaps=True)


def test_columns_come_with_their_names_and_lines(table):
    scattered = table("Scan 7\nY (mm),X (mm),D\n1,2,3\n\n# next\n4,5,\n7,8,9")
    assert scattered.names("x", "y") == ["Y (mm)", "X (mm)", "D"]
    found = scattered.columns("x", "y", ["diffusivity", "D"], gaps=True)
    np.testing.assert_array_equal(found.values, [[2, 1, 3], [5, 4, np.nan], [8, 7, 9]])
    assert found.lines.tolist() == [3, 6, 7]


def test_the_size_limit_is_the_callers(table):
    with pytest.raises(fp.InputError, match=r"map .* limit of 0\.001 MB"):
        table("1 2\n" * 300, role="map", max_bytes=1000)
