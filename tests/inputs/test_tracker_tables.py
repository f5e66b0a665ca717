"""Trajectories are read from what trackers write, and what is ambiguous is refused."""

import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fpcloak as fp

nan = np.nan
# Two particles, of which the first has a gap, in no order.
PLAIN = {
    "particle": [10, 2, 2, 10, 2],
    "frame": [7, 8, 5, 6, 6],
    "x": [0.5, 4.0, 1.0, 1.5, 2.0],
    "y": [7.0, 3.0, 0.0, 8.0, 1.0],
}
POSITIONS = [[[1, 0], [2, 1], [nan, nan], [4, 3]], [[nan, nan], [1.5, 8], [0.5, 7], [nan, nan]]]
TRACKMATE = """LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME,COLOR
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,Manual spot color
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,Spot color
,,,(quality),(micron),(micron),(micron),(sec),,
ID5,5,,3.5,9.0,9.0,0.0,0.0,0,
ID1,1,10,3.5,0.5,7.0,0.0,0.7000000000000001,7,
ID2,2,2,3.5,4.0,3.0,0.0,0.8,8,
ID3,3,2,3.5,1.0,0.0,0.0,0.5,5,
ID6,6,,3.5,8.0,8.0,0.0,0.0,0,
ID4,4,10,3.5,1.5,8.0,0.0,0.6000000000000001,6,
ID7,7,2,3.5,2.0,1.0,0.0,0.6000000000000001,6,
"""


@pytest.fixture(autouse=True)
def in_an_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def is_the_sample(tracks):
    np.testing.assert_array_equal(tracks.positions, POSITIONS)
    np.testing.assert_allclose(tracks.times, [0.5, 0.6, 0.7, 0.8])
    return tracks.particles.tolist() == [2, 10] and tracks.interval == 0.1 and not tracks.warnings


@pytest.mark.parametrize("index", [[], ["frame"], ["frame", "particle"]])
def test_trackpy_s_table_is_read_with_whatever_index_it_has(index):
    table = pd.DataFrame(PLAIN | {"mass": 3.0})[["y", "x", "mass", "frame", "particle"]]
    kept = table.set_index(index, drop=False) if index else table
    kept.to_csv("linked.csv")
    Path("linked.txt").write_text("Movie 3\n\n" + kept.to_csv(sep=";", decimal=","))
    moved = table.set_index(index) if index else table
    for data in (kept, moved, "linked.csv", "linked.txt", pd.read_csv("linked.csv")):
        tracks = fp.Trajectories(data, 0.1)
        assert is_the_sample(tracks) and "mass" in tracks.reading


def test_trackmate_s_table_is_read_with_its_extra_rows_and_its_spots_in_no_track(tmp_path):
    (path := tmp_path / "spots.csv").write_text(TRACKMATE)
    book = openpyxl.Workbook()
    for line in TRACKMATE.splitlines():
        book.active.append(line.split(","))
    book.save("spots.xlsx")
    for data in (path, "spots.xlsx", pd.read_csv(path)):
        tracks = fp.Trajectories(data)
        assert is_the_sample(tracks)
        for said in ("in 'micron'", "in 'sec'", "in no track are left out: 2", "POSITION_Z is 0"):
            assert said in tracks.reading
    assert is_the_sample(fp.Trajectories(pd.read_csv(path, skiprows=[1, 2, 3])))
    assert fp.Trajectories(path, dimension=3).positions.shape == (2, 4, 3)
    lines = TRACKMATE.replace(",,3.5", ",None,3.5").splitlines()
    path.write_text("\n".join(lines[:1] + lines[4:]))  # as before its version 7
    assert is_the_sample(fp.Trajectories(path))


def test_an_interval_that_differs_from_the_times_is_not_taken_in_silence():
    timed = PLAIN | {"POSITION_T": np.array(PLAIN["frame"]) * 0.3}
    assert "does not fit interval" in fp.Trajectories(timed, 0.1).warnings[0]
    uncalibrated = PLAIN | {"POSITION_T": PLAIN["frame"]}
    assert is_the_sample(fp.Trajectories(uncalibrated, 0.1))
    assert "counted in frames" in fp.Trajectories(uncalibrated).warnings[0]


def test_saspt_s_table_is_scaled_and_its_unlinked_spots_are_left_out():
    table = pd.DataFrame(PLAIN).rename(columns={"particle": "trajectory"})
    table[["x", "y"]] *= 4
    table["x_err"] = table["x_detect"] = 1.0
    table.loc[5] = table.loc[6] = [-1, 6, 3, 3, 1, 1]
    table.to_csv("tracks.csv", index=False)
    for data in (table, "tracks.csv"):
        assert is_the_sample(fp.Trajectories(data, 0.1, scale=0.25))
    assert table.x[0] == 2  # the user's own numbers are not scaled


def test_other_columns_are_named_and_times_may_stand_in_for_frames():
    table = {"id": PLAIN["particle"], "when": np.array(PLAIN["frame"]) / 10, "x": PLAIN["y"]}
    named = {"particle": "id", "time": "when", "x": "east", "y": "x"}
    assert is_the_sample(fp.Trajectories(table | {"east": PLAIN["x"]}, **named))
    only_x = pd.DataFrame(PLAIN).set_index(["particle", "frame"]).x
    for line in (fp.Trajectories(PLAIN, 0.1, dimension=1), fp.Trajectories(only_x, 0.1)):
        np.testing.assert_array_equal(line.positions, np.array(POSITIONS)[:, :, :1])
    assert is_the_sample(fp.Trajectories(pd.DataFrame(PLAIN).to_xarray(), 0.1))
    assert (
        "all rows are taken"
        in fp.Trajectories({"t": [0, 1], "x": [0, 1], "id": [1, 2]}).warnings[0]
    )


def test_a_time_series_is_read_in_each_of_its_forms():
    x = np.array([0.0, 1.0, nan, 4.0, 2.0])
    times = 0.25 * np.arange(5)
    forms = [x, x[:, None], x.tolist(), np.ma.masked_equal(np.nan_to_num(x, nan=9), 9), {"x": x}]
    found = [fp.Trajectories(data, 0.25) for data in [*forms, pd.Series(x).dropna()]]
    timed = {"time": times[[4, 0, 1, 3]], "x": x[[4, 0, 1, 3]]}
    durations = pd.Series(x, pd.to_timedelta(times, "s"))
    records = np.rec.fromarrays([times, x], names="t,x")
    found += map(fp.Trajectories, [timed, pd.Series(x, times), durations, records])
    for tracks in found:
        np.testing.assert_array_equal(tracks.positions, x[None, :, None])
        assert tracks.interval == 0.25 and not tracks.warnings


def test_rounded_times_with_a_long_gap_keep_their_frames():
    frames = np.r_[0:3000, 4000:9000]
    tracks = fp.Trajectories({"time": (100 + frames / 30).round(3), "x": frames})
    np.testing.assert_array_equal(tracks.to_dict()["frame"], frames)
    assert tracks.interval == pytest.approx(1 / 30, rel=1e-5) and tracks.times[0] == 100
    assert (
        "uneven by up to 5%"
        in fp.Trajectories({"t": [0, 1, 2.05, 3], "x": range(4)}, 1).warnings[0]
    )


def test_arrays_of_two_axes_and_lists_of_tracks():
    array = np.random.default_rng(0).normal(size=(6, 2))
    assert fp.Trajectories(array, 1).positions.shape == (1, 6, 2)
    assert fp.Trajectories(array, 1, dimension=1).positions.shape == (6, 2, 1)
    assert (
        fp.Trajectories([array, array[:2]], 1).to_dict()["particle"].tolist() == [0] * 6 + [1] * 2
    )
    assert "If it holds times" in fp.Trajectories(np.c_[:6, array], 1).warnings[0]
    array[2, 0] = nan
    partial = fp.Trajectories(array, 1)
    assert np.isnan(partial.positions[0, 2]).all() and "only some" in partial.warnings[0]


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (PLAIN, {}, "Give interval"),
        ([0, 1, 2], {}, "Give interval"),
        (PLAIN | {"frame": [7, 8, 5, 7, 6]}, {"interval": 1}, "row 0 .* row 3 .* particle = 10"),
        ({"frame": [0, 0], "x": [1, 2]}, {"interval": 1}, "Link the spots"),
        (PLAIN | {"frame": [7, 8, 5.5, 6, 6]}, {"interval": 1}, "row 2 .* whole number"),
        (PLAIN | {"frame": [7, 8, nan, 6, 6]}, {"interval": 1}, "frame is missing"),
        (PLAIN | {"frame": [7, 8, 5, 6, 1e12]}, {"interval": 1}, "would have 1e\\+12 frames"),
        (PLAIN | {"time": [7, 8, 5, 6.5, 6]}, {}, "row 3 .* evenly spaced"),
        (PLAIN | {"time": 3}, {}, "does not rise"),
        ({"time": [0, 0.1, 0.25, 0.3], "x": [0, 1, 2, 3]}, {}, "time = 0.25 .* evenly spaced"),
        ({"time": [0, 1, 1, 2], "x": [0, 1, 2, 3]}, {}, "both have time = 1"),
        ({"time": [0, 100, 200], "x": [0, 1, 2]}, {"interval": 0.1}, "the nearest are 100"),
        ({"slice": [1, 0], "x": [0, 1]}, {"interval": 1}, 'frame="slice"'),
        (PLAIN | {"track": 1}, {"interval": 1}, "particle could be any of particle; track"),
        (PLAIN, {"interval": 1, "particle": "id"}, "no column named id"),
        (PLAIN, {"interval": 1, "x": "y", "y": "y"}, "the same column"),
        (PLAIN, {"interval": 1, "dimension": 3}, "named z"),
        (PLAIN, {"interval": 1, "dimension": 1, "y": "y"}, "dimension = 1"),
        (PLAIN | {"particle": nan}, {"interval": 1}, "No row"),
        (PLAIN | {"x": [0, 1, np.inf, 2, 3]}, {"interval": 1}, "infinite"),
        (PLAIN, {"interval": 0}, "interval must be above 0"),
        (PLAIN, {"interval": 1, "scale": -1}, "scale must be above 0"),
        (PLAIN, {"interval": 1, "noise": -1}, "noise must be at least 0"),
        (PLAIN, {"interval": 1, "lag": 4}, "Lower lag"),
        (np.zeros((5, 4)), {"interval": 1}, "shape \\(5, 4\\)"),
        (np.zeros((5, 2, 9)), {"interval": 1}, "shape \\(5, 2, 9\\)"),
        (np.zeros((5, 9, 2)), {"interval": 1, "dimension": 3}, "has 2 axes"),
        ([], {"interval": 1}, "shape"),
        (None, {"interval": 1}, "data must be"),
        ([0, 1], {"interval": 1, "x": "a"}, "an array has none"),
        ("tracks.xml", {}, "export the table"),
        ("missing.csv", {}, "Cannot read"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(data, given, message):
    with pytest.raises(fp.InputError, match=message):
        fp.Trajectories(data, **given)


def test_two_columns_of_frames_that_differ_are_refused(tmp_path):
    (path := tmp_path / "two.csv").write_text("frame,x,frame\n0,1.5,0\n1,2.5,2\n")
    with pytest.raises(fp.InputError, match="frame"):
        fp.Trajectories(path, 1)


def test_short_tracks_in_a_long_movie_need_no_dense_array():
    particle = np.repeat(np.arange(20_000), 3)
    table = {"particle": particle, "frame": 25 * particle + np.arange(60_000) % 3}
    tracemalloc.start()
    tracks = fp.Trajectories(table | {"x": 2.0 * table["frame"]}, 1)
    assert tracks.msd()[:3] == pytest.approx([0, 4, 16]) and len(tracks.jumps()[0]) == 40_000
    assert repr(tracks).startswith("20,000 particles in 1D, over 499,978 frames")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # the array would have 80 GB


def test_positions_beyond_the_memory_are_refused():
    many = np.arange(100_000)
    with pytest.raises(fp.InputError, match=r"positions, for 100,000 particles .* Use to_dict"):
        _ = fp.Trajectories({"particle": many, "frame": 900 * many, "x": many}, 1).positions


def test_jumps_keep_within_a_track_and_span_the_lag():
    tracks = fp.Trajectories(PLAIN, 0.1)
    np.testing.assert_array_equal(tracks.jumps(), [[[1, 0], [1.5, 8]], [[2, 1], [0.5, 7]]])
    np.testing.assert_array_equal(replace(tracks, lag=3).jumps(), [[[1, 0]], [[4, 3]]])


@pytest.mark.parametrize("interval", [0.1, 1 / 3, 7.48e-9])
@pytest.mark.parametrize("names", [[10, 2, 2, 10, 2], ["b, 1", "a", "a", "b, 1", "a"]])
def test_a_saved_table_is_read_back_the_same(interval, names):
    tracks = fp.Trajectories(PLAIN | {"particle": names, "z": [1, 2, 3, 4, 5]}, interval, np.pi)
    tracks.save("saved.csv")
    copies = fp.Trajectories("saved.csv"), fp.Trajectories(tracks.to_dict())
    for same in (*copies, pickle.loads(pickle.dumps(tracks))):
        np.testing.assert_array_equal(same.positions, tracks.positions)
        np.testing.assert_array_equal(same.particles, tracks.particles)
        np.testing.assert_allclose(same.times, tracks.times, rtol=1e-14)
        assert same.interval == pytest.approx(interval, rel=1e-14) and not same.warnings
    assert list(pd.read_csv("saved.csv")) == ["particle", "frame", "time", "x", "y", "z"]
    with pytest.raises(fp.InputError, match=r"End its name in \.csv"):
        tracks.save("saved.xlsx")


def test_fit_says_how_to_give_a_bare_table_of_tracks():
    line, tracks = fp.Case(box=fp.Box(dimension=1)), fp.Trajectories(PLAIN, 0.1)
    for data in (PLAIN, tracks.to_dict()):
        with pytest.raises(fp.InputError, match=r"give Trajectories\(data, interval\)"):
            fp.fit(line, data, {"box.diffusivity": (0.1, 10)})
