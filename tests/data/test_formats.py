"""Files as other programs save them."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from support import build

import bayesfanova as bf
from bayesfanova.data.readers import bulk, tables

# Importing mat-io sets this option, under which all other tests would then run.
with pd.option_context("future.infer_string", pd.get_option("future.infer_string")):
    import matio

VALUES, X = np.random.default_rng(0).normal(size=(6, 5)).round(3), np.arange(5) / 2


@pytest.mark.parametrize(
    ("encoding", "name", "levels"),
    [
        ("cp1252", "Größe", ["groß", "klein"]),
        ("cp1252", "groupe", ["témoin", "traité"]),
        ("cp1252", "name", ["Søren", "Martín"]),
        ("cp1252", "Dichte (g/cm³)", ["20 °C", "süß"]),
        ("cp1252", "price", ["£10", "¼ dose"]),
        ("cp1252", "name", ["Tõnu", "Mari"]),
        ("cp1250", "miasto", ["Łódź", "Kraków"]),
        ("cp1250", "płeć", ["mężczyźni", "kobiety"]),
        ("cp1250", "grupa", ["żółć", "zieleń"]),
        ("cp1250", "léčba", ["žádná", "příští"]),
        ("cp1250", "csoport", ["őszi", "műtét"]),
        ("cp1250", "miasto", ["Gdańsk", "Poznań"]),
        ("cp1254", "taraf", ["sağ", "sol"]),
        ("cp1254", "ölçüm", ["küçük", "büyük"]),
        ("cp1254", "grup", ["sağlıklı", "ışık"]),
        ("cp1254", "şehir", ["İzmir", "Iğdır"]),
        ("cp1251", "группа", ["контроль", "лечение"]),
        ("cp932", "グループ", ["対照群", "治療群"]),
        ("gb18030", "实验分组", ["对照组", "治疗组"]),
        ("gb18030", "性别", ["男", "女"]),
        ("big5", "組別", ["對照", "治療"]),
        ("cp949", "그룹", ["대조군", "치료군"]),
    ],
)
def test_code_pages_are_detected_and_named(tmp_path, encoding, name, levels):
    table = pd.DataFrame(VALUES, columns=X)
    table.insert(0, name, levels * 3)
    table.to_csv(path := tmp_path / "y.csv", index=False, sep=";", decimal=",", encoding=encoding)
    curves = bf.read_curves(path)
    np.testing.assert_array_equal(curves.values, VALUES)
    ((read_name, read_levels),) = curves.design.items()
    shown = next(label for label in (read_name, *read_levels) if not label.isascii())
    assert f"which gives {shown!r}" in str(curves)
    assert list(bf.read_curves(path, encoding=encoding).design[name]) == levels * 3
    if levels[0] in ("Søren", "Tõnu", "sağ", "İzmir") and [read_name, *read_levels] != [name, *levels * 3]:
        pytest.xfail("chardet is misled by so few letters, which the note shows")
    assert [read_name, *read_levels] == [name, *levels * 3]


def test_a_row_of_units_names_the_axes(tmp_path):
    rows = [f"s{i},{x},{y}" for i, row in enumerate(VALUES) for x, y in zip(X, row)]
    (path := tmp_path / "y.csv").write_text("\n".join(["subject,time,force", ",s,[N]", *rows]))
    curves = bf.read_curves(path)
    assert (curves.x_label, curves.y_label) == ("time (s)", "force (N)")
    np.testing.assert_array_equal(curves.values, VALUES)


def test_a_motion_capture_header(tmp_path):
    head = ["Trajectories", "100", ",,Hip,,,Knee,,", "Frame,Sub Frame,X,Y,Z,X,Y,Z", ",,mm,mm,mm,mm,mm,mm"]
    for name in "ab":
        rows = [",".join(map(str, [i + 1, 0, *row])) for i, row in enumerate(VALUES.T + (name == "b"))]
        (tmp_path / f"{name}.csv").write_text("\n".join(head + rows))
    curves = bf.read_curves(tmp_path)
    assert curves.channels[3] == "Knee:X (mm)" and len(curves.channels) == 6
    np.testing.assert_allclose(curves.channel("Knee:X").values, [VALUES[3], VALUES[3] + 1])


def test_two_header_rows_describe_curves_in_columns(tmp_path):
    rows = [",".join(map(str, [x, *row])) for x, row in zip(X, VALUES.T)]
    (path := tmp_path / "y.csv").write_text("\n".join([",s1,,s2,,s3,", "time,a,b,a,b,a,b", *rows]))
    curves = bf.read_curves(path)
    assert list(curves.design["level_0"]) == ["s1", "s1", "s2", "s2", "s3", "s3"]
    np.testing.assert_array_equal(curves.values, VALUES)


def test_a_second_row_of_words_is_not_always_units(tmp_path):
    rows = [",".join(map(str, [x, *row])) for x, row in zip(X, VALUES.T)]
    (path := tmp_path / "y.csv").write_text(
        "\n".join(["time,s1,s2,s3,s4,s5,s6", ",ctl,ctl,ctl,pat,pat,pat", *rows])
    )
    assert list(bf.read_curves(path).design["level_1"]) == ["ctl"] * 3 + ["pat"] * 3
    path.write_text("\n".join(["time,a_0,a_1,a_2,a_3,b_0,b_1,b_2,b_3", *(row + ",1.5,2.5" for row in rows)]))
    assert bf.read_curves(path).values.shape == (8, 5)
    path.write_text("g,0,1,2\na,missing,missing,missing\na,1,3,2\nb,2,1,4\nb,5,1,4\n")
    with pytest.raises(bf.InputError, match="'missing' is not a number"):
        bf.read_curves(path)


def test_matlab_labels_and_cells(tmp_path):
    trials = np.fromiter([np.arange(5.0), np.arange(9.0)], object)
    io.savemat(tmp_path / "y.mat", {"knee": trials, "group": np.array(["ctl", "patient"])})
    curves = bf.read_curves(tmp_path / "y.mat", normalise=3)
    assert curves.values.tolist() == [[0, 2, 4], [0, 4, 8]] and list(curves.design["group"]) == [
        "ctl",
        "patient",
    ]


def test_a_matlab_matrix_beside_other_things(tmp_path):
    names = ["Müller", "Zoë", "日本", "a", "b", "c"]
    structs = np.array([(np.arange(2.0 + i),) for i in range(6)], [("events", object)])
    others = {
        "empty": np.zeros((0, 0)),
        "mask": sparse.eye(3),
        "cells": np.eye(2).astype(object),
        "info": structs,
    }
    io.savemat(tmp_path / "y.mat", {"knee": VALUES, "name": np.array(names, object)} | others)
    curves = bf.read_curves(tmp_path / "y.mat")
    assert (curves.values == VALUES).all() and list(curves.design["name"]) == names


def matlab_73(path, content):
    matio.save_to_mat(str(path), content, version="v7.3")


@pytest.mark.parametrize(
    ("name", "save"),
    [("y.mat", io.savemat), ("y.mat", matlab_73), ("y.npz", lambda path, content: np.savez(path, **content))],
)
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_files_of_arrays(tmp_path, name, save, turn):
    save(tmp_path / name, {"force": turn(VALUES), "time": X, "group": np.array(list("ababab"))})
    curves = bf.read_curves(tmp_path / name)
    np.testing.assert_array_equal(curves.values, VALUES)
    assert list(curves.grid) == list(X) and list(curves.design["group"]) == list("ababab")


def test_npy_files_are_never_unpickled(tmp_path):
    np.save(path := tmp_path / "y.npy", VALUES)
    np.testing.assert_array_equal(bf.read_curves(path).values, VALUES)
    np.save(path, np.array([{}], object))
    with pytest.raises(bf.InputError, match="NumPy file"):
        bf.read_curves(path)


def test_parquet(tmp_path):
    pd.DataFrame(VALUES, columns=map(str, X)).to_parquet(path := tmp_path / "y.parquet")
    np.testing.assert_array_equal(bf.read_curves(path).values, VALUES)


def test_an_array_of_objects_does_not_stop_the_others(tmp_path):
    np.savez(
        path := tmp_path / "y.npz", y=VALUES > 0, group=np.array(list("ababab")), notes=np.array([{}], object)
    )
    with pytest.warns(bf.AnalysisWarning, match="'notes' is an array of Python objects"):
        curves = bf.read_curves(path)
    assert (curves.values == (VALUES > 0)).all() and list(curves.design) == ["group"]


def cells(*items):
    return np.fromiter(items, object)[None]


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_matlab_strings_categoricals_and_tables(version, tmp_path):
    path, group = str(tmp_path / "y.mat"), pd.Categorical(list("zazaz"), ["z", "a"])
    structs = cells(*(np.array([[(np.ones((2, 2)),)]], [("a", object)]) for _ in range(2)))
    names = np.array([f"s{i}" for i in range(5)], np.dtypes.StringDType())
    # With six points, a string that is read as its six integers would pass for the curves' labels.
    content = {"y": VALUES.T, "subject": names, "group": group, "title": names[:1], "log": structs}
    matio.save_to_mat(path, content | {"about": pd.DataFrame({"age": X})}, version=version)
    curves = bf.read_curves(path)
    np.testing.assert_array_equal(curves.values, VALUES.T)
    assert list(curves.design["subject"]) == list(names) and list(curves.design["age"]) == list(X)
    assert list(curves.design["group"].cat.categories) == ["z", "a"]
    assert "'log'" in curves.notes[-1] and "'about'" not in curves.notes[-1]

    table = pd.DataFrame(VALUES.T, columns=[f"t{j}" for j in range(6)]).assign(group=group)
    matio.save_to_mat(path, {"study": table}, version=version)
    for curves in (bf.read_curves(path), bf.read_curves(path, y="study")):
        assert (curves.values == VALUES.T).all() and list(curves.design["group"]) == list(group)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_an_empty_matlab_cell_is_no_curve_of_zeros(version, tmp_path):
    trials = cells(VALUES[0], np.zeros((0, 0)), VALUES[2])
    labels = cells(*(np.array([name]) for name in ("ann", "bob", "cy")))
    matio.save_to_mat(path := str(tmp_path / "y.mat"), {"knee": trials, "name": labels}, version=version)
    with pytest.raises(bf.InputError, match="The curve with name = bob has no values"):
        bf.read_curves(path)
    np.testing.assert_array_equal(bf.read_curves(path, where="name != bob").values, VALUES[[0, 2]])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text,
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        lambda text: text + "s999,b,0,n/a\ns999,b,1,2\n",
        lambda text: text + "subject,group,time,value\n",
        lambda text: text + "Total,,,12\n",
        lambda text: text + "\nSource: a note\n",
        lambda text: text.replace("s70,a", " s70 ,NA"),
        lambda text: text.replace("\ns", "\n0"),
        lambda text: text + "s999,b,0\n",
        lambda text: text + "s999,b,0,x\n",
    ],
)
def test_the_fast_reader_agrees_with_the_careful_one(tmp_path, monkeypatch, change):
    subject, time = np.indices((80, 8)).reshape(2, -1)
    table = pd.DataFrame(
        {"subject": [f"s{i}" for i in subject], "group": np.array(["a", "b"])[subject % 2], "time": time}
    )
    (path := tmp_path / "y.csv").write_bytes(
        change(table.assign(value=np.sin(np.arange(640)).round(4)).to_csv(index=False)).encode()
    )

    def read():
        try:
            curves = bf.read_curves(path)
        except bf.InputError as error:
            return str(error)
        return str(curves), curves.values.tobytes(), curves.design.to_csv(), list(curves.design.dtypes)

    careful = read()
    monkeypatch.setattr(bulk, "LARGE", 0)
    monkeypatch.setattr(bulk, "SAMPLE", 1000)
    assert read() == careful


def test_limits_are_stated(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "LARGEST", 10**6)
    (path := tmp_path / "y.csv.gz").write_bytes(gzip.compress(b"0,1,2\n" * 10**6))
    with pytest.raises(bf.InputError, match="once expanded, is over"):
        bf.read_curves(path)
    curves = bf.Curves(np.ones((4000, 4)), design={"id": np.arange(4000) // 2})
    with pytest.raises(bf.InputError, match=r"2000 fixed effects.*\(1\|id\)"):
        build("matrix-normal", curves, "C(id)")


@pytest.mark.parametrize(
    "head",
    [
        ["Details,,Values,", "subject,group,time,force"],
        ["subject,group,time,force", ",,-,-"],
        ["Details,,Values,", "subject,group,time,force", "-,-,s,N"],
    ],
)
def test_long_tables_with_more_than_one_row_of_header(head, tmp_path):
    rows = [f"s{i},{'ab'[i % 2]},{x},{y}" for i, row in enumerate(VALUES) for x, y in zip(X, row)]
    (path := tmp_path / "y.csv").write_text("\n".join(head + rows))
    curves = bf.read_curves(path)
    assert (curves.values == VALUES).all() and list(curves.design) == ["subject", "group"]
    assert curves.y_label == ("force (N)" if len(head) == 3 else "force")
