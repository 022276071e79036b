import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

import bayesfanova as bf

VALUES = np.array([[1.5, 2.25, np.nan, 4.5], [0.5, -1.75, 3.5, 2.5], [2.5, 0.25, 1.5, -0.5]])
GRID, GROUPS = [0.5, 1, 1.5, 2], ["café", "thé", "thé"]
WIDE = pd.concat(
    [pd.DataFrame({"id": ["p", "q", "r"], "group": GROUPS}), pd.DataFrame(VALUES, columns=GRID)], axis=1
)
LONG = WIDE.melt(["id", "group"], var_name="time", value_name="value").astype({"time": float})


def assert_same(curves, grid=GRID):
    np.testing.assert_array_equal(curves.values, VALUES)
    np.testing.assert_array_equal(curves.grid, grid)
    assert list(curves.design["group"]) == GROUPS


SAVED = {
    "clean": lambda f: f.to_csv(index=False).encode(),
    "tabs": lambda f: f.to_csv(index=False, sep="\t").encode(),
    "bom": lambda f: f.to_csv(index=False).encode("utf-8-sig"),
    "utf-16": lambda f: f.to_csv(index=False, sep="\t").encode("utf-16"),
    "decimal commas": lambda f: f.to_csv(index=False, sep=";").replace(".", ",").encode(),
    "title and blanks": lambda f: (
        "Study of tea\n\n" + f.to_csv(index=False).replace("\n", "\r\n\r\n")
    ).encode(),
    "spaces": lambda f: f.to_csv(index=False).replace(",", " , ").encode(),
    "totals": lambda f: (f.to_csv(index=False) + "Total" + ",1" * (f.shape[1] - 1)).encode(),
    "full-width": lambda f: f.to_csv(index=False).replace("0.5", "０．５").encode(),
    "NA": lambda f: f.to_csv(index=False, na_rep="NA").encode(),
    "#N/A": lambda f: f.to_csv(index=False, na_rep="#N/A").encode(),
    "index": lambda f: f.to_csv().encode(),
}


@pytest.mark.parametrize("frame", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(tmp_path, frame, way):
    (tmp_path / "f.csv").write_bytes(SAVED[way](frame))
    assert_same(bf.read_curves(tmp_path / "f.csv"))


@pytest.mark.parametrize("frame", [WIDE, LONG], ids=["wide", "long"])
def test_workbooks_and_data_frames(tmp_path, frame):
    frame.to_excel(tmp_path / "f.xlsx", index=False, startrow=2)
    assert_same(bf.read_curves(tmp_path / "f.xlsx"))
    assert_same(bf.read_curves(frame))


def test_a_code_page_that_is_named_is_used(tmp_path):
    WIDE.to_csv(tmp_path / "f.csv", index=False, encoding="cp1252")
    with pytest.raises(bf.InputError, match="encoding=.*cp1252"):
        bf.read_curves(tmp_path / "f.csv", encoding="utf-8")
    assert_same(bf.read_curves(tmp_path / "f.csv", encoding="cp1252"))


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "f.xlsx") as book:
        for name in ("first", "second"):
            WIDE.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(bf.InputError, match="sheet"):
        bf.read_curves(tmp_path / "f.xlsx")
    assert_same(bf.read_curves(tmp_path / "f.xlsx", sheet="second"))


@pytest.mark.parametrize("prefix", ["t", "X", "V"])
def test_prefixed_grid_headers(tmp_path, prefix):
    WIDE.set_axis(["id", "group", *(f"{prefix}{i}" for i in range(1, 5))], axis=1).to_csv(
        tmp_path / "f.csv", index=False
    )
    assert_same(bf.read_curves(tmp_path / "f.csv"), [1, 2, 3, 4])


def test_no_header_and_a_separate_design(tmp_path):
    pd.DataFrame(VALUES).to_csv(tmp_path / "f.csv", index=False, header=False)
    WIDE[["group"]].to_csv(tmp_path / "design.csv", index=False)
    assert_same(bf.read_curves(tmp_path / "f.csv", design=tmp_path / "design.csv"), range(4))


def test_curves_in_columns_match_their_design_by_name(tmp_path):
    pd.DataFrame(VALUES.T, pd.Index(GRID, name="time"), ["p", "q", "r"]).to_csv(tmp_path / "f.csv")
    assert_same(bf.read_curves(tmp_path / "f.csv", design=WIDE[["id", "group"]][::-1]))


def test_xarray_and_numpy():
    assert_same(
        bf.read_curves(xr.DataArray(VALUES.T, {"time": GRID, "group": ("curve", GROUPS)}, ("time", "curve")))
    )
    assert_same(bf.read_curves(VALUES, design={"group": GROUPS}), range(4))


@pytest.mark.parametrize("cell_array", [False, True])
def test_wfmm_input_files(tmp_path, cell_array):
    rng, Z = np.random.default_rng(0), np.repeat(np.eye(3), 2, axis=0)
    Y = rng.normal(size=(6, 8))
    X = np.column_stack([np.ones(6), rng.normal(size=6)])
    cell = np.empty((1, 1), object)
    cell[0, 0] = Z
    io.savemat(
        tmp_path / "f.mat",
        {"Y": Y, "model": {"X": X, "Z": cell if cell_array else Z, "C": np.repeat(np.eye(2), 3, axis=0)}},
    )
    curves, matrices = bf.read_wfmm(tmp_path / "f.mat")
    for read, written in ((curves.values, Y), (matrices.X, X), (matrices.Z[0], Z)):
        np.testing.assert_array_equal(read, written)
    assert "".join(curves.design["stratum"]) == "111222"


def test_the_real_wfmm_file_holds_the_csvs_curves(shared):
    curves, matrices = bf.read_wfmm(shared / "mgmt_wfmm_input.mat")
    np.testing.assert_allclose(curves.values, bf.read_curves(shared / "mgmt.csv").values, rtol=1e-5)
    assert matrices.Z[0].shape == (738, 30)


def test_what_was_read_is_said():
    assert (
        "3 curves of 4 points, x from 0.5 to 2; 1 missing values. Design: id (text, 3 values), group (text, 2"
        in str(bf.read_curves(LONG))
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty|no table|no data"),
        ("g,1,2,3,4\na,1,2,oops,4\nb,1,2,3,4\nb,1,2,3,5\n", "oops"),
        ("g,x,y\na,1,2\na,1,3\na,2,2\na,3,1\n", "repeats x = 1.*read_points"),
        ("name,colour\na,red\nb,blue\n", "No grid columns.*x= and y="),
        ("g,1,2,3,4\na,1,2,3,4\nb,1,2,3,4,5,6\nb,1,2,3,4\n", "[Ll]ine 3|[Rr]ow 3"),
    ],
)
def test_bad_files_are_named(tmp_path, text, message):
    (tmp_path / "f.csv").write_text(text)
    with pytest.raises(bf.InputError, match=message):
        bf.read_curves(tmp_path / "f.csv")


def test_points(tmp_path):
    LONG.dropna().to_csv(tmp_path / "f.csv", index=False)
    points = bf.read_points(tmp_path / "f.csv", x="time", y="value")
    assert (
        len(points) == 11 and points.y.sum() == np.nansum(VALUES) and list(points.design) == ["id", "group"]
    )


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=8, max_size=8),
    st.sampled_from([",", ";", "\t"]),
)
def test_every_number_is_read_back_exactly(tmp_path_factory, numbers, delimiter):
    path = tmp_path_factory.mktemp("read") / "f.csv"
    pd.DataFrame(np.reshape(numbers, (2, 4)), pd.Index(["a", "b"], name="group"), range(1, 5)).to_csv(
        path, sep=delimiter
    )
    assert bf.read_curves(path).values.ravel().tolist() == numbers


def test_slips_in_labels_and_headers_are_pointed_out():
    with pytest.warns(bf.AnalysisWarning, match="only point of its curve"):
        bf.read_curves(LONG.assign(group=["Café", *LONG["group"][1:]]))
    with pytest.warns(bf.AnalysisWarning, match="'Thé', 'thé'.*mistyped"):
        bf.exact.MarkovGrove("group", bf.Curves(np.eye(3, 4), design={"group": ["thé", "Thé", "thé"]}))
    for header in ("n/a", "inf"):
        with pytest.raises(bf.InputError, match="neither a position nor a name"):
            bf.read_curves(WIDE.rename(columns={0.5: header}))
