"""Several channels, from the file to the report."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import DIAGONAL, build, quick

import bayesfanova as bf

NAMES, X = ["hip", "knee", "moment"], np.arange(16) * 4.0
DESIGN = pd.DataFrame({"subject": [f"s{i}" for i in range(20)], "group": ["a", "b"] * 10})
BUMP = 12 * np.exp(-(((X - 40) / 8) ** 2))


def array():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(20, 1, 1)) + rng.normal(0, 0.3, (20, 16, 3))) * [5, 2, 1e-4]
    values[1::2, :, 1] += BUMP
    return values


def curves():
    return bf.Curves(array(), X, DESIGN, channels=NAMES)


def sources(folder):
    values = array()
    wide = {
        name: pd.concat([DESIGN, pd.DataFrame(values[..., c], columns=X)], axis=1)
        for c, name in enumerate(NAMES)
    }
    long = DESIGN.loc[DESIGN.index.repeat(16)].assign(
        time=np.tile(X, 20), **dict(zip(NAMES, values.reshape(-1, 3).T))
    )
    prefixed = pd.concat(
        [DESIGN, *(own[list(X)].add_prefix(f"{name}_") for name, own in wide.items())], axis=1
    )
    with pd.ExcelWriter(folder / "y.xlsx") as book:
        for name, own in wide.items():
            own.iloc[:: -1 if name == "knee" else 1].to_excel(book, sheet_name=name, index=False)
    head = [
        ",," + ",".join(name + "," * 15 for name in NAMES),
        "subject,group," + ",".join(map(str, np.tile(X, 3))),
    ]
    (folder / "y.csv").write_text("\n".join(head) + "\n" + prefixed.to_csv(header=False, index=False))
    yield long, {}
    yield long, {"y": NAMES}
    yield long.melt(["subject", "group", "time"], var_name="joint"), {"channel": "joint"}
    yield pd.concat(wide, names=["joint"]).reset_index(0).reset_index(drop=True), {"channel": "joint"}
    yield prefixed, {}
    yield folder / "y.csv", {}
    yield folder / "y.xlsx", {"sheet": NAMES}
    yield values, {"y": NAMES}
    yield (
        xr.DataArray(values, {"joint": NAMES, "time": X}, ("subject", "time", "joint")),
        {"channel": "joint"},
    )
    assert bf.read_curves(long, y="knee").values.tolist() == values[..., 1].tolist()


def test_channels_are_read_from_columns_rows_sheets_and_arrays(tmp_path):
    for source, options in sources(tmp_path):
        read = bf.read_curves(source, **options)
        assert read.channels == tuple(NAMES), options
        for c, name in enumerate(NAMES):
            np.testing.assert_allclose(read.channel(name).values, array()[..., c])


@pytest.mark.parametrize("kind", ["matrix-normal", "wfmm", "robust"])
@pytest.mark.slow
def test_only_the_knee_differs_whatever_the_units(kind, tmp_path):
    fit = quick(build(kind, curves(), "group"), 300)
    whole, knee = fit.contrast("group", "b", "a"), fit.contrast("group", "b", "a", channel="knee")
    assert set(whole.regions()["channel"]) == set(fit.effect("group").regions()["channel"]) == {"knee"}
    assert (np.abs(knee.mean - BUMP) < 4 * knee.sd).all() and fit.mean_curve(channel="moment").sd.max() < 1e-4
    joint, alone = (
        f.band(simultaneous=True)[1] for f in (knee, bf.FunctionPosterior.from_draws(knee.draws, X))
    )
    assert (joint > alone).all()
    np.testing.assert_allclose(joint, whole.band(simultaneous=True)[1][16:32])
    summary = fit.report(tmp_path)
    assert [line.split(":")[0] for line in summary.findings] == [f"group, in {name}" for name in NAMES]
    assert list(pd.read_csv(tmp_path / "effects.csv")["channel"].unique()) == NAMES
    assert bf.load(tmp_path / "fit.nc").summary().findings == summary.findings


def test_the_covariance_is_shared_across_channels():
    f = quick(build("matrix-normal", curves(), "group"), 2000).contrast("group", "b", "a")
    hip, moment = (f.channel(name).integral().values.ravel() for name in ("hip", "moment"))
    assert np.corrcoef(hip, moment)[0, 1] > 0.8
    with pytest.raises(bf.InputError, match="one channel"):
        f.integral()


def test_the_checks_take_channels():
    model = build("matrix-normal", curves(), "group")
    assert bf.audit(model, runs=10, random_seed=1).passed
    fits = {"group": quick(model), "none": quick(build("matrix-normal", curves(), "1"))}
    assert bf.compare(fits, method="kfold", folds=4, random_seed=1).index[0] == "group"
    assert len(fits["group"].contrasts("group").plot().axes) == 3
    assert fits["group"].to_idata().posterior["contrast_group"].shape[-1] == 48


def test_the_left_of_a_formula_picks_channels():
    assert build("exact", curves(), "knee ~ group").data.y_label == "knee"
    for formula in ("hip + knee ~ group", "cbind(hip, knee) ~ group"):
        assert build("matrix-normal", curves(), formula).data.channels == ("hip", "knee")
    assert build("matrix-normal", curves(), "y ~ group").data.channels == tuple(NAMES)
    knee = curves().channel("knee")
    assert build("exact", knee, "y ~ group").formula == "group"
    for kind, data, formula, options, message in [
        ("exact", curves(), "group", {}, "takes one channel"),
        ("wfmm", curves(), "group", DIAGONAL, "factor covariance"),
        ("wfmm", curves(), "kne ~ group", {}, "Did you mean 'knee'"),
        ("exact", knee, "hip ~ group", {}, "The response is the curves"),
        ("exact", knee, "log(y) ~ group", {}, "only names the response"),
    ]:
        with pytest.raises(bf.InputError, match=message):
            build(kind, data, formula, **options)
