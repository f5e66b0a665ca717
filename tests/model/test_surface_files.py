"""Surface files as people save them give the same body, and damaged ones are refused."""

import numpy as np
import pytest
from bodies import CUBE, QUADS, TRIANGLES, TURN, volume

import fpcloak as fp
from fpcloak.inputs.surface_file import read_surface_file
from fpcloak.model.geometry.surface_mending import mend_surface

# Single precision would round these corners to a sixteenth of the cube.
FAR = CUBE @ TURN.T + 1e6


def numbers(row):
    return " ".join(map(repr, np.asarray(row).tolist()))


def stl(points=FAR):
    facets = [
        "facet normal 0 0 0\n outer loop\n"
        + "".join(f"  vertex {numbers(corner)}\n" for corner in points[face])
        + " endloop\nendfacet\n"
        for face in TRIANGLES
    ]
    halves = "".join(facets[:5]), "".join(facets[5:])
    return "".join(f"solid vertex 1\n{half}endsolid vertex 1\n" for half in halves)


def binary_stl(points, count=12):
    rows = np.zeros(12, [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
    rows["corners"], rows["colour"] = points[TRIANGLES], 0x7C1F
    return b"solid cube".ljust(80) + count.to_bytes(4, "little") + rows.tobytes()


def obj():
    lines = ["# f 1 2 3", "mtllib absent.mtl", "o cube", *(f"v {numbers(p)} 1 0 0" for p in FAR)]
    lines += ["vt 0 0", "vn 0 0 1", "usemtl red", "s off", "l 1 2"]
    spellings = ["{}", "{}/1", "{}//1", "{}/1/1"]
    lines += ["f " + " ".join(map(s.format, q + 1)) for s, q in zip(spellings, QUADS, strict=False)]
    lines += ["g lid", f"f {numbers(QUADS[4] - 8)} # counted from the end"]
    return "\n".join([*lines, f"f\t{numbers(QUADS[5, :2] + 1)} \\\n{numbers(QUADS[5, 2:] + 1)}"])


def off():
    lines = ["COFF", "# a cube", "8 6 12", *(f"{numbers(p)} 255 0 0 255" for p in FAR), ""]
    return "\n".join(lines + [f"4 {numbers(quad)} 0.5 0.5 0.5" for quad in QUADS]) + "\n"


def ply_header(storage):
    return (
        f"ply\nformat {storage} 1.0\ncomment by hand\nelement vertex 8\nproperty uchar red\n"
        "property double x\nproperty double y\nproperty double z\nelement face 6\n"
        "property list uchar int vertex_indices\nend_header\n"
    )


def ply():
    lines = [f"7 {numbers(p)}\n" for p in FAR] + [f"4 {numbers(quad)}\n" for quad in QUADS]
    return ply_header("ascii") + "".join(lines)


def binary_ply(order):
    header = ply_header("binary_big_endian" if order == ">" else "binary_little_endian")
    rows = [b"\7" + p.astype(order + "f8").tobytes() for p in FAR]
    rows += [b"\4" + quad.astype(order + "i4").tobytes() for quad in QUADS]
    return header.encode() + b"".join(rows)


def body_in(path, data):
    path.write_bytes(data)
    return mend_surface(*read_surface_file(path), "it")


TEXTS = {"stl": stl, "obj": obj, "off": off, "ply": ply}


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_keeps_every_digit(tmp_path, suffix, newline):
    text = TEXTS[suffix]().replace("\n", newline)
    data = text.encode("utf-8-sig" if newline == "\r\n" else "ascii")
    body = body_in(tmp_path / f"céll 1.{suffix.upper()}", data)
    assert sorted(body.vertices.tolist()) == sorted(FAR.tolist()) and not body.notes
    assert volume(body) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("order", "<>")
def test_a_binary_ply_keeps_every_digit(tmp_path, order):
    assert np.array_equal(body_in(tmp_path / "a.ply", binary_ply(order)).vertices, FAR)


def test_a_ply_may_mix_polygons_and_have_more_to_say_of_them(tmp_path):
    header = ply_header("ascii").replace("face 6", "face 7")
    header = header.replace("end_h", "property list uchar float texcoord\nelement edge 0\nend_h")
    faces = [f"{len(face)} {numbers(face)} 2 0.5 0.5\n" for face in (*TRIANGLES[:2], *QUADS[1:])]
    text = header + "".join([f"7 {numbers(p)}\n" for p in CUBE] + faces)
    assert volume(body_in(tmp_path / "a.ply", text.encode())) == pytest.approx(1)


@pytest.mark.parametrize("count", [12, 0])
def test_a_binary_stl_may_begin_as_text_does(tmp_path, count):
    body = body_in(tmp_path / "a.stl", binary_stl(CUBE @ TURN.T, count))
    assert volume(body) == pytest.approx(1, abs=1e-6) and len(body.faces) == 12 and not body.notes


def test_an_stl_may_have_capitals_and_decimal_commas(tmp_path):
    text = stl(CUBE * 1.5).upper().replace(".", ",")
    assert volume(body_in(tmp_path / "a.stl", text.encode("utf-16"))) == pytest.approx(1.5**3)


WHOLE = [(suffix, write().encode()) for suffix, write in TEXTS.items()]
WHOLE += [("stl", binary_stl(CUBE)), ("ply", binary_ply("<"))]


@pytest.mark.parametrize(("suffix", "data"), WHOLE, ids=[suffix for suffix, _ in WHOLE])
def test_a_truncated_file_is_refused_wherever_it_ends(tmp_path, capfd, suffix, data):
    for length in range(0, len(data) - 18, 17):
        with pytest.raises(fp.InputError, match=r"a\.\w+ (is|has) |^it (is open|has a face)"):
            body_in(tmp_path / f"a.{suffix}", data[:length])
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.step", b"ISO", r"must end in \.stl"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nv 0 1 0\n", "has no faces"),
        ("a.obj", b"v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 9\n", "corner 8|damaged"),
        ("a.stl", b"<html>Not found</html>", "damaged"),
        ("a.stl", stl(CUBE * np.nan).encode(), "must be finite"),
    ],
)
def test_what_is_no_surface_is_refused(tmp_path, name, data, message):
    with pytest.raises(fp.InputError, match=message):
        body_in(tmp_path / name, data)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(fp.InputError, match=r"Cannot read the surface file .*gone\.ply"):
        read_surface_file(tmp_path / "gone.ply")
