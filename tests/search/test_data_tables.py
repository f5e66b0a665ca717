"""Tables of arrivals as people save them. Every row and column acts, or is named."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from arrivals import decision

import fpcloak as fp
from fpcloak.search.observations import End, observations_of

TRIALS = {"rt": [0.5, 0.25, 0.75], "correct": [1, 0, 1], "coh": [0.1, 0.2, 0.1]}
MAPPED = {"time": "rt", "sink": "correct", "sinks": {0: "left", 1: "right"}}


def read(data, **mapping):
    case = decision()
    return observations_of(fp.Arrivals(data, **mapping), case, case.used_parameters, ())


def saved(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    return tmp_path / "data.csv"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def content(seen):
    return [
        (each.parameters, rows.end, rows.times.tolist(), rows.counts.tolist())
        for each in seen.conditions
        for rows in each.rows
    ]


def test_every_kind_of_table_is_read_alike(tmp_path):
    frame, rows = pd.DataFrame(TRIALS), list(zip(*TRIALS.values(), strict=True))
    frame.to_csv(tmp_path / "index.csv")
    durations = [(datetime.timedelta(seconds=rt), bool(n), c) for rt, n, c in rows]
    tables = [
        TRIALS,
        frame.astype(float),
        frame.astype(str),
        frame.assign(rt=pd.to_timedelta(frame.rt, "s"), correct=frame.correct == 1),
        TRIALS | {"rt": [np.timedelta64(int(1000 * rt), "ms") for rt in TRIALS["rt"]]},
        TRIALS | {"rt": [row[0] for row in durations]},
        tmp_path / "index.csv",
        saved(
            tmp_path, "Session 4\nRT (s);Correct;coh\n0,5;TRUE;0,1\n0,25;FALSE;0,2\n0,75;1,0;0,1\n"
        ),
        workbook(tmp_path / "plain.xlsx", trials=[["A title"], [], [*TRIALS], *rows]),
        workbook(tmp_path / "durations.xlsx", trials=[[*TRIALS], *durations], notes=[["text"]]),
    ]
    for table in tables:
        seen = read(table, **MAPPED, conditions={"c": "coh"})
        assert not seen.warnings and "as time" in seen.reading
        assert content(seen) == [
            ({"c": 0.1}, End((1,)), [0.5, 0.75], [1, 1]),
            ({"c": 0.2}, End((0,)), [0.25], [1]),
        ]


def test_an_end_may_be_one_of_several(tmp_path):
    path = saved(tmp_path, "time,sink\nNA,left|none\n0.5,Left or right\n2,none or left\n")
    assert content(read(path, deadline=2)) == [
        ({}, End((0,), True), [2], [2]),
        ({}, End((0, 1)), [0.5], [1]),
    ]
    listed = read({"time": [0.5, None], "key": ["a", None]}, sink="key", deadline=2,
                  sinks={"a": ["left", "right"], None: ["left", "none"]})  # fmt: skip
    assert [rows.end for rows in listed.rows] == [End((0,), True), End((0, 1))]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("time,response\n0.5,left\n", "column 'response' was not used"),
        ("time,coherence,delay\n0.5,1,0.1\n", "'coherence', 'delay' were not used"),
        ("Time,Counts\n0.5,10\n0.7,200\n", "Is 'Counts' meant as 'count'"),
        ("time,released\n0.1,0.6\n0.2,0.9\n", "'released' was not used.* measured curve"),
        ("time,\n0.5,7.5\n0.6,2.5\n", "without a name"),
        ("time,sink\nseconds,wall\n0.5,left\n", "line 2 has no numbers.*seconds, wall"),
        ("time\n" + "0.5\n0.7\n" * 3 + "\n0.6\n", "line 9 .* an empty line sets them apart"),
        ("trial,time\n1,0.5\n2,0.7\nN,2\n", "line 4 .* alone have a label, 'N'"),
    ],
)
def test_what_does_not_act_is_named(tmp_path, text, said):
    assert pd.Series(read(saved(tmp_path, text)).warnings).str.contains(said).any()


def test_other_sheets_and_idle_columns_are_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[["time"], [0.5]], two=[["rt"], [0.7]])
    assert "were not read: two" in read(path).warnings[0]
    with pytest.raises(fp.InputError, match="time on the sheets one, two"):
        read(workbook(path, one=[["time"], [0.5]], two=[["time"], [0.7]]))
    case, data = decision(spare=1.0), fp.Arrivals({"time": [0.5], "spare": 2})
    assert "nothing depends on" in observations_of(data, case, case.used_parameters, ()).warnings[0]
    assert "deadline does not act" in read({"time": [0.5]}, deadline=2).warnings[0]


@pytest.mark.parametrize(
    ("text", "mapping", "said"),
    [
        ("time,sink\nNA,none\n0.5,left\n", {}, "line 2: time is missing.*deadline"),
        ("time,sink\ntimeout,none\n0.5,left\n", {}, "line 2: time = 'timeout'"),
        ("time\nNA\n0.5\n", {}, "line 2: time is missing"),
        (
            "trial,time\n1,0.5\n2,0.7\n\nMean,0.6\nSD,0.1\nN,2\n",
            {},
            "line 5: 'Mean' marks a summary",
        ),
        ("who,time\nab,0.5\ncd,0.7\nTotal,1.2\n", {}, "line 4: 'Total' marks a summary"),
        ("rt,correct\n0.5,1\n", {}, 'no column named time. It has rt, correct. .*time="rt"'),
        ("rt,correct\n0.5,2\n", MAPPED, "line 2: sink = '2' is no sink"),
        ("rt,choice\n0.5,1\n", MAPPED, "no column named correct"),
        ("rt,correct\n0.5,1\n", MAPPED | {"sinks": {1: "right", 0: "lft"}}, r"sinks\[0\].*'left'"),
        ("rt,correct\n0.5,1\n", MAPPED | {"sinks": {1: "right", "1.0": "left"}}, "two meanings"),
        ("rt,correct\n0.5,1\n", MAPPED | {"conditions": {"c": "coh"}}, "no column named coh"),
        ("rt,correct\n0.5,1\n", MAPPED | {"conditions": {"k": "rt"}}, "both name the column"),
        ("time,coh\n0.5,1\n", {"conditions": {"rates": "coh"}}, "no parameter.*'rate'"),
        ("time,sink\nNA,left\n0.5,left\n", {"deadline": 2}, "line 2: it has no time"),
        ("time,sink\n0.5,left\n2,none\n", {"window": 2}, "line 3 counts a particle"),
        ("time,width\n0.5,0.2\n", {"window": 0.55}, "cross an end of window"),
        ("time\n0.5\n", {"window": (2, 1)}, "ascending"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, text, mapping, said):
    with pytest.raises(fp.InputError, match=said):
        read(saved(tmp_path, text), **mapping)


def test_a_summary_and_dates_in_a_dataframe_are_refused():
    frame = pd.DataFrame({"time": [0.5, 0.7, 0.9]})
    frame.loc["mean"] = frame.mean()
    with pytest.raises(fp.InputError, match=r"row 3 .* 'mean' marks a summary"):
        read(frame)
    with pytest.raises(fp.InputError, match="holds dates"):
        read({"time": np.array(["2020-01-01"], "datetime64[s]")})
