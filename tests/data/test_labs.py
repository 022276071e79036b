"""What gait labs export, written here as each program's manual lays it out."""

import ezc3d
import numpy as np
import pytest

import bayesfanova as bf

VALUES = np.random.default_rng(0).normal(size=(12, 6)).round(3)  # frames by channels


def lines(*rows, delimiter="\t"):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def opensim(values, subject):
    head = [
        ["Coordinates"],
        ["version=1"],
        ["nRows=12"],
        ["inDegrees=yes"],
        [],
        ["Angles, in degrees."],
        ["endheader"],
    ]
    return [*head, ["time", *"abcdef"], *([i / 100, *row] for i, row in enumerate(values))]


def trc(values, subject):
    return [
        ["PathFileType", 4, "(X/Y/Z)", "walk.trc"],
        ["DataRate", "CameraRate", "NumFrames", "NumMarkers", "Units"],
        [100, 100, 12, 2, "mm"],
        ["Frame#", "Time", "Hip", "", "", "Knee", "", ""],
        ["", "", "X1", "Y1", "Z1", "X2", "Y2", "Z2"],
        [],
        *([i + 1, i / 100, *row] for i, row in enumerate(values)),
    ]


def vicon_block(title, owner, parts, unit, values, each=1):
    rows = ([1 + i // each, i % each, *row] for i, row in enumerate(values))
    head = [
        [title],
        [100 * each],
        ["", "", owner],
        ["Frame", "Sub Frame", *parts],
        ["", "", *[unit] * len(parts)],
    ]
    return [*head, *rows, []]


def vicon(values, subject):
    angles = vicon_block("Model Outputs", f"{subject}:KneeAngles", "XYZ", "deg", values[:, :3])
    return angles + vicon_block("Trajectories", f"{subject}:Heel", "XYZ", "mm", values[:, 3:])


def by_frame(curves):
    return curves.values.reshape(len(curves), -1, len(curves.axis)).swapaxes(1, 2)


@pytest.mark.parametrize(
    ("write", "suffix", "last", "grid"),
    [
        (opensim, "mot", "f", np.arange(12) / 100),
        (opensim, "sto", "f", np.arange(12) / 100),
        (trc, "trc", "Knee:Z (mm)", np.arange(12) / 100),
        (vicon, "csv", "Heel:Z (mm)", np.arange(1, 13)),
    ],
)
@pytest.mark.parametrize("saved", ["as written", "by a spreadsheet", "with decimal commas"])
def test_trials_are_read_singly_and_in_folders(write, suffix, last, grid, saved, tmp_path):
    for i, name in enumerate(["s1_a", "s2_b"]):
        rows = write(VALUES + i, name[:2])
        text = lines(*rows)
        if saved == "by a spreadsheet":
            text = lines(*(row + [""] * (8 - len(row)) for row in rows), delimiter=",").replace("\n", "\r\n")
        elif saved == "with decimal commas":
            text = lines(*rows, delimiter=";").replace(".", ",")
        (tmp_path / f"{name}.{suffix}").write_bytes(text.encode())
    curves = bf.read_curves(tmp_path, pattern="{subject}_{group}")
    np.testing.assert_allclose(by_frame(curves), [VALUES, VALUES + 1])
    np.testing.assert_allclose(curves.axis, grid)
    assert curves.channels[-1] == last and list(curves.design["group"]) == ["a", "b"]
    assert len(bf.read_curves(tmp_path)) == 2
    one = bf.read_curves(tmp_path / f"s1_a.{suffix}", y=last.removesuffix(" (mm)"))
    np.testing.assert_allclose(one.values, [VALUES[:, -1]])


def test_an_unseen_marker_is_missing_and_a_short_file_is_doubted(tmp_path):
    rows = trc(VALUES, "")[:-1]
    rows[8] = rows[8][:5]
    (path := tmp_path / "a.trc").write_text(lines(*rows))
    with pytest.warns(bf.AnalysisWarning, match="states 12 rows, and it has 11"):
        assert np.isnan(by_frame(bf.read_curves(path))[0]).sum(axis=1).tolist() == [0, 0, 3] + [0] * 8
    rows[9][3] = "oops"
    path.write_text(lines(*rows, rows[-1]))
    with pytest.raises(bf.InputError, match="Line 10, column 'Hip:Y': 'oops'"):
        bf.read_curves(path)


def test_vicon_sub_frames_rates_and_events(tmp_path):
    force = np.arange(48.0)[:, None] * [1, 2]
    events = [["Events"], [100], ["Subject", "Context", "Name", "Time (s)", "Description"]]
    events += [["P", "Left", "Foot Strike", time, "The heel lands"] for time in (0.01, 0.05, 0.1)]
    devices = vicon_block("Devices", "Plate - Force", ["Fx", "Fz"], "N", force, each=4)
    (path := tmp_path / "a.csv").write_text(lines(*events, [], *devices, *vicon(VALUES, "P"), delimiter=","))
    plate = bf.read_curves(path, y="Fz")
    np.testing.assert_allclose([plate.grid, plate.values[0]], [np.arange(48) / 400, force[:, 1]])
    both = bf.read_curves(path, y=["Fz", "Heel:X"])
    np.testing.assert_allclose(by_frame(both)[0], np.column_stack([force[::4, 1], VALUES[:, 3]]))
    assert "times of the slower channels" in str(both) and "'Left Foot Strike'" in str(both)
    cycles = bf.read_curves(path, y="Fx", events="Left Foot Strike", normalise=3)
    np.testing.assert_allclose(cycles.values, [[4, 12, 20], [20, 30, 40]])
    with pytest.raises(bf.InputError, match="'X' could be 'P:KneeAngles:X', 'P:Heel:X'"):
        bf.read_curves(path, y="X")


def test_visual3d_holds_many_trials(tmp_path):
    names = np.repeat(["C:\\lab\\walk1.c3d", "walk2.c3d", "run1.c3d"], 2)
    head = [
        ["", *names],
        *(["", *[word] * 6] for word in ("Knee", "LINK_MODEL_BASED", "ORIGINAL")),
        ["ITEM", *"XY" * 3],
    ]
    rows = [[i + 1, *row] for i, row in enumerate(VALUES)]
    rows[-1] = rows[-1][:5]
    for name in ("s1", "s2"):
        (tmp_path / f"{name}.txt").write_text(lines(*head, *rows))
    curves = bf.read_curves(tmp_path / "s1.txt", pattern="{gait}?.c3d")
    assert curves.channels == ("Knee:X", "Knee:Y") and list(curves.design["gait"]) == ["walk", "walk", "run"]
    np.testing.assert_array_equal(curves.channel("Y").values[:, :11], VALUES[:11, 1::2].T)
    assert np.isnan(curves.values).sum() == 2
    joined = bf.read_curves(
        tmp_path / "s1.txt", design={"name": ["run1", "walk1", "walk2"], "speed": [3, 1, 2]}
    )
    assert list(joined.design["speed"]) == [1, 2, 3] and list(joined.design["task"]) == [
        "walk",
        "walk",
        "run",
    ]
    with pytest.warns(bf.AnalysisWarning, match="exact copies"):
        assert (
            list(bf.read_curves(tmp_path, pattern="{subject}.txt").design["subject"])
            == ["s1"] * 3 + ["s2"] * 3
        )


def test_c3d_with_analog_channels_and_events(tmp_path):
    for i, name in enumerate("ab"):
        file = ezc3d.c3d()
        for group, rate, labels, unit in (
            ("POINT", 100, ["Hip", "Knee"], "mm"),
            ("ANALOG", 400, ["Fz"], "N"),
        ):
            for key, value in {"RATE": [rate], "LABELS": labels, "UNITS": [unit]}.items():
                file["parameters"][group][key]["value"] = value
        file["header"]["points"]["first_frame"] = 100
        file["data"]["points"] = np.vstack([(VALUES + i).reshape(12, 2, 3).T, np.ones((1, 2, 12))])
        file["data"]["analogs"] = np.arange(48.0)[None, None] + i
        for time in (1.0, 1.05, 1.11):
            file.add_event([0, time], "Left", "Foot Strike")
        file.write(str(tmp_path / f"{name}.c3d"))
    curves = bf.read_curves(tmp_path, pattern="{group}")
    assert curves.channels[3] == "Knee:X (mm)" and curves.channels[-1] == "Fz (N)"
    np.testing.assert_allclose(
        by_frame(curves)[1], np.column_stack([VALUES, 4 * np.arange(12)]) + 1, atol=1e-6
    )
    np.testing.assert_allclose(curves.axis, 1 + np.arange(12) / 100)
    cycles = bf.read_curves(tmp_path / "a.c3d", y="Fz", events="Left Foot Strike", normalise=3)
    np.testing.assert_allclose(cycles.values, [[0, 10, 20], [20, 32, 44]], atol=1e-3)
    (tmp_path / "a.c3d").write_bytes(b"not a recording")
    with pytest.raises(bf.InputError, match="a.c3d: Cannot read this as a C3D"):
        bf.read_curves(tmp_path)


def test_a_c3d_file_that_was_cut_short_is_doubted(tmp_path):
    file = ezc3d.c3d()
    file["parameters"]["POINT"]["RATE"]["value"], file["parameters"]["POINT"]["LABELS"]["value"] = (
        [100],
        ["Hip"],
    )
    file["data"]["points"] = np.random.default_rng(0).uniform(size=(4, 1, 300))
    file.write(str(path := tmp_path / "a.c3d"))
    path.write_bytes(path.read_bytes()[:-2048])
    with pytest.warns(bf.AnalysisWarning, match="states 300 rows"):
        bf.read_curves(path)


def test_visual3d_trials_of_one_name_and_with_unequal_cycles(tmp_path):
    files = ["C:\\ann\\walk.c3d"] * 3 + ["C:\\bob\\walk.c3d"] * 3
    head = [
        ["", *files],
        ["", *["Left", "Right", "Left"] * 2],
        ["", *"T" * 6],
        ["", *"F" * 6],
        ["ITEM", *"X" * 6],
    ]
    (path := tmp_path / "a.txt").write_text(lines(*head, *([i + 1, *row] for i, row in enumerate(VALUES))))
    left = bf.read_curves(path, y="Left:X", where="file != ann/walk.c3d")
    assert (left.values == VALUES.T[[3, 5]]).all() and list(left.design["repeat"]) == [1, 2]
    with pytest.warns(bf.AnalysisWarning, match="2 of its trials lack 'Right:X'"):
        assert (bf.read_curves(path, y="Right:X").values == VALUES.T[[1, 4]]).all()


def test_irregular_headers(tmp_path):
    rows = trc(VALUES, "")
    (path := tmp_path / "a.trc").write_text(lines(rows[0], delimiter=" ") + lines(*rows[1:]))
    np.testing.assert_allclose(by_frame(bf.read_curves(path)), [VALUES])
    rows = vicon_block("Devices", "Plate", ["Fz"], "N", []) + vicon(VALUES, "P")
    (path := tmp_path / "a.csv").write_text(lines(*rows, delimiter=","))
    np.testing.assert_allclose(by_frame(bf.read_curves(path)), [VALUES])
    rows[7] = []
    path.write_text(lines(*rows, delimiter=","))
    with pytest.raises(bf.InputError, match="lacks its rate"):
        bf.read_curves(path)
