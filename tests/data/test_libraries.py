"""Objects of polars, Arrow and scikit-fda keep their names, labels and order."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skfda

import bayesfanova as bf
from bayesfanova.data.factors import Factor

VALUES, X = np.random.default_rng(0).normal(size=(4, 5)), np.arange(5) / 2
COLUMNS = {str(x): own for x, own in zip(X, VALUES.T)}
DOSE = pl.Series("dose", ["high", "low", "low", "high"], pl.Enum(["low", "high"]))


def test_a_design_in_another_order_is_joined_by_sample_names():
    grid = skfda.FDataGrid(VALUES, X, sample_names=list("pqrs"), argument_names=["age"])
    curves = bf.read_curves(grid, design=pd.DataFrame({"name": list("srqp"), "size": [4, 3, 2, 1]}))
    assert list(curves.design["size"]) == [1, 2, 3, 4] and curves.x_label == "age"
    assert (curves.values == VALUES).all() and (curves.grid == X).all()
    assert bf.read_curves(skfda.FDataGrid(VALUES, X)).design.empty


@pytest.mark.parametrize("table", [pa.table, pa.record_batch, pl.DataFrame, pl.LazyFrame])
def test_a_table_of_numbers_alone_keeps_its_design(table):
    curves = bf.read_curves(table({"subject": [7, 8, 9, 10]} | COLUMNS))
    assert list(curves.design["subject"]) == [7, 8, 9, 10]
    assert (curves.values == VALUES).all() and (curves.grid == X).all()


@pytest.mark.parametrize(
    "read",
    [
        lambda: bf.read_curves(pl.DataFrame({"dose": DOSE} | COLUMNS)),
        lambda: bf.read_curves(VALUES, design=DOSE.to_frame()),
        lambda: bf.Curves(VALUES, design=DOSE.to_frame()),
        lambda: bf.Curves(VALUES, design={"dose": DOSE}),
        lambda: bf.Curves(VALUES, design=DOSE.to_frame().to_arrow()),
        lambda: bf.Points(X[:4], X[:4], DOSE.to_frame()),
    ],
)
def test_an_enum_keeps_its_name_and_order(read):
    factor = Factor.read(read().design, "dose")
    assert factor.levels == ("low", "high") and list(factor.codes) == [1, 0, 0, 1]
