"""Images: their basis, readers, answers and files."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given
from hypothesis.extra.numpy import arrays
from PIL import Image
from scipy import io, ndimage, stats
from support import KINDS, build, limit, quick

import bayesfanova as bf
from bayesfanova.cli import main
from bayesfanova.wavelets.samplets import Samplets

TAKERS = ["matrix-normal", "wfmm", "robust"]
ROWS, COLUMNS = np.indices((9, 13))
RING = ((ROWS - 4) ** 2 + (COLUMNS - 6) ** 2 < 30) & ((ROWS != 4) | (COLUMNS != 6))
UP, DOWN = (ROWS >= 2) & (ROWS <= 3) & (COLUMNS >= 3) & (COLUMNS <= 5), (ROWS == 6) & (abs(COLUMNS - 8) < 2)


def stack(n=16):
    rng, group = np.random.default_rng(0), np.arange(n) % 2
    noise = ndimage.gaussian_filter(rng.normal(size=(n, *RING.shape)), (0, 1, 1)) + 0.2 * rng.normal(
        size=(n, 9, 13)
    )
    design = {"group": np.array(["a", "b"])[group], "subject": [f"s{i // 2}" for i in range(n)]}
    return (5 + noise + 6 * group[:, None, None] * (1 * UP - 1 * DOWN)) * RING, pd.DataFrame(design)


def planted(regions):
    """The noise alone has a t beyond the Bonferroni limit at (6, 5), which a band rightly shows too."""
    return regions[regions["peak"].abs() > 3]


def contrast(kind, images, formula="group"):
    return quick(build(kind, images, formula), 200).contrast("group", "b", "a")


@given(arrays(bool, (11, 19)).filter(lambda mask: mask.sum() > 3))
def test_samplets_are_orthonormal_and_blind_to_quadratics_on_any_mask(mask):
    lattice = np.array(np.nonzero(mask))
    basis, (u, v) = Samplets(lattice - lattice.min(axis=1, keepdims=True)), lattice
    W = basis.forward(np.eye(len(u)))
    np.testing.assert_allclose(W @ W.T, np.eye(len(u)), atol=1e-9)
    np.testing.assert_allclose(basis.inverse(W), np.eye(len(u)), atol=1e-9)
    np.testing.assert_allclose(basis.forward(1.0 + u - 2 * u * v + v**2)[6:], 0, atol=1e-6)


def test_the_closed_form_is_the_t_interval_at_each_pixel():
    values, design = stack()
    fit = bf.exact.MatrixNormal("group", bf.Images(values, design), weight=0, strata=False).fit(
        20000, random_seed=1
    )
    f, test = fit.contrast("group", "b", "a"), stats.ttest_ind(values[1::2, RING], values[::2, RING])
    low, high = test.confidence_interval()
    np.testing.assert_allclose(f.mean.values[RING], (low + high) / 2, atol=1e-9)
    assert np.isnan(f.mean.values[~RING]).all() and f.band().shape == (2, 9, 13)
    below = (f.draws.values[0][:, RING] < high).mean(axis=0)
    assert np.abs(below - 0.975).max() < limit(RING.sum()) * np.sqrt(0.975 * 0.025 / 20000)


@pytest.mark.parametrize("kind", TAKERS)
def test_regions_are_connected_and_follow_a_transposition_and_ignore_the_outside(kind):
    values, design = stack()
    f = contrast(kind, bf.Images(values, design, rows=2 * np.arange(9)), "group + (1|subject)")
    assert planted(f.regions())[
        ["sign", "points", "area", "row_start", "row_end", "column_start"]
    ].values.tolist() == [
        [1, 6, 12, 4, 6, 3],
        [-1, 3, 6, 12, 12, 7],
    ]
    other = np.pad(np.where(RING, values, np.inf), ((0, 0), (3, 0), (0, 2)), constant_values=7).swapaxes(1, 2)
    g = contrast(kind, bf.Images(other, design, np.pad(RING, ((3, 0), (0, 2))).T), "group + (1|subject)")
    np.testing.assert_allclose(
        g.band(simultaneous=True).values[:, :-2, 3:].swapaxes(1, 2), f.band(simultaneous=True)
    )


def test_areas_and_peaks_are_those_of_the_draws():
    f = contrast("matrix-normal", bf.Images(*stack(), columns=0.5 * np.arange(13)))
    draws = f.draws.values
    np.testing.assert_allclose(f.average(UP), draws[..., UP].mean(axis=-1))
    np.testing.assert_allclose(f.integral(rows=(2, 3), columns=(1.5, 2.5)), 0.5 * draws[..., UP].sum(axis=-1))
    lowest = f.peak(lowest=True)
    np.testing.assert_allclose(lowest["height"], np.nanmin(draws, axis=(2, 3)))
    assert (lowest["row"] == 6).all() and f.regions(delta=3)["points"].tolist() == [6, 3]
    np.testing.assert_allclose((f - 1.0 * UP).mean, f.mean - UP)
    with pytest.raises(bf.InputError, match="is for curves"):
        f.onset(size=1)


@pytest.mark.parametrize("kind", sorted(set(KINDS) - set(TAKERS)))
def test_other_models_name_the_three(kind):
    with pytest.raises(bf.InputError, match="MatrixNormal, WFMM, RobustWFMM"):
        build(kind, bf.Images(*stack()), "group")


def test_bad_images_are_refused_by_name(tmp_path):
    for name, shape in {"a": (4, 5), "b": (4, 5), "c": (5, 4)}.items():
        np.save(tmp_path / name, np.ones(shape))
    with pytest.raises(bf.InputError, match=r"2 are 4 x 5, but c\.npy is 5 x 4"):
        bf.read_images(tmp_path)
    Image.new("RGB", (4, 4), "red").save(tmp_path / "x_1.png")
    with pytest.raises(bf.InputError, match=r"x_1\.png: It is in colour"):
        bf.read_images(tmp_path, pattern="x_{i}.png")
    with pytest.raises(bf.InputError, match="the limit is 262,144"):
        bf.models.WFMM("1", bf.Images(np.arange(2.0)[:, None, None] * np.ones((513, 512))))


@pytest.mark.parametrize("form", ["npz", "npy", "mat", "xarray", "long", "png", "csv"])
def test_each_source_gives_the_same_images(form, tmp_path):
    values, design = stack(6)
    values, group, options = np.round(10 * values + 20), design["group"].to_numpy(str), {}
    array = xr.DataArray(values, {"group": ("i", group), "i": range(6)}, ("i", "frequency", "time"), "power")
    source = tmp_path / f"all.{form}"
    if form == "npz":
        np.savez(source, power=values, group=group)
    elif form == "npy":
        np.save(source, values)
        options = {"design": design}
    elif form == "mat":
        io.savemat(source, {"power": np.moveaxis(values, 0, 2), "group": group.astype(object)})
    elif form == "xarray":
        source = array.transpose("time", "i", "frequency")
    elif form == "long":
        array.to_dataframe().reset_index().sort_values(["time", "i"]).to_csv(
            source := tmp_path / "l.csv", index=False
        )
    else:
        source, options = tmp_path, {"pattern": "{i}_{group}"}
        for i, image in enumerate(values - values.min()):
            path = tmp_path / f"{i}_{group[i]}.{form}"
            Image.fromarray(image.astype(np.uint16)).save(path) if form == "png" else np.savetxt(
                path, image, "%g", ","
            )
        values = values - values.min()
    images = bf.read_images(source, **options)
    np.testing.assert_array_equal(images.values, values)
    assert list(images.design["group"]) == list(group) and (images.mask == RING).all()
    assert f"masked {(~RING).sum()} of the 117 pixels" in repr(images)


@pytest.mark.parametrize("kind", TAKERS)
def test_the_files_carry_both_axes(kind, tmp_path):
    values, design = stack()
    values[0, 4, 4] = values[0, 4, 4] if kind == "matrix-normal" else np.nan
    images = bf.Images(values, design, rows=10 - np.arange(9), row_label="f (1/s)", column_label="time")
    fit = quick(build(kind, images, "group"))
    finding = fit.report(tmp_path).findings[0]
    assert "above a at f (1/s) = 7 to 8, time = 3 to 5 (6 pixels)" in finding
    loaded, effects = bf.load(tmp_path / "fit.nc"), pd.read_csv(tmp_path / "effects.csv")
    f = loaded.contrast("group", "b", "a")
    xr.testing.assert_allclose(f.draws, fit.contrast("group", "b", "a").draws)
    np.testing.assert_allclose(
        f.mean.values[effects["row"] - 2, effects["column"]], effects["mean"], rtol=1e-8
    )
    assert loaded.to_idata(predictive=True)["posterior"]["mean_curve"].dims[2:] == ("f (1 per s)", "time")
    assert loaded.effect("group").regions().query("peak > 100")["peak_row"].isin([4, 7, 8]).sum() == 2
    assert loaded.contrasts("group").regions(delta=3)["sign"].tolist() == [1, -1]


def test_the_command_reads_images_only_when_told(tmp_path):
    values, design = stack()
    np.savez(path := tmp_path / "d.npz", power=values, group=design["group"].to_numpy(str))
    assert bf.read_curves(np.random.default_rng(0).normal(size=(4, 9, 3))).channels
    seen = CliRunner().invoke(
        main, ["inspect", str(path), "--layout", "images", "--out", str(tmp_path / "a.png")]
    )
    assert "16 images of 9 x 13" in seen.output and "group --layout images" in seen.output
    CliRunner().invoke(main, ["fit", str(path), "group", "--layout", "images", "--out", str(tmp_path / "o")])
    regions = pd.DataFrame(json.loads((tmp_path / "o/summary.json").read_text())["regions"])
    assert planted(regions)["points"].tolist() == [6, 3]


def test_pixels_that_are_mostly_zero_keep_their_scale_in_the_robust_model():
    values, design = stack()
    values[3:, 4, 2] = 0
    scales = [
        build(kind, bf.Images(values, design), "group").internals.problem.units.scale for kind in TAKERS[1:]
    ]
    assert (scales[1] > scales[0] / 2).all()


@pytest.mark.slow
def test_the_checks_take_images():
    images = bf.Images(*stack(24))
    exact, model = build("matrix-normal", images, "group"), build("wfmm", images, "group")
    audit = bf.audit(exact, runs=20, random_seed=1)
    assert audit.passed and "ridge" in audit.table.index
    assert bf.power(exact, 1.0 * UP, n=[3, 20], runs=20, random_seed=1).table["power"].round().tolist() == [
        0,
        1,
    ]
    assert bf.validate(model, random_seed=1).passed
    fits = {"group": quick(model), "none": quick(build("matrix-normal", images, "1"))}
    table = bf.compare(fits, folds=3, random_seed=1)
    assert table.index[0] == "group" and "row = " in table.attrs["where"][0]
