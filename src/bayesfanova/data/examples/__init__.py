"""Three real data sets that ship with the package; NOTICE gives their credits and licences."""

from __future__ import annotations

from pathlib import Path

from bayesfanova._errors import check_choice
from bayesfanova.data.curves import Curves
from bayesfanova.data.readers import read_curves

_LABELS = {
    "elnino": ("month", "sea surface temperature (°C)"),
    "coffee": ("spectral channel", "absorbance"),
    "airports": ("hour", "air temperature (°C)"),
}


def load_example(name: str) -> Curves:
    """Load a bundled data set.

    Parameters
    ----------
    name : {"elnino", "coffee", "airports"}
        ``elnino``: 61 years of 12 monthly Pacific temperatures, with the columns ``year`` and ``period``
        (NOAA; public domain). ``coffee``: 60 infrared spectra of 1,841 points with the column ``origin``
        (chemotools; MIT). The spectra of one origin may be repeat scans of one sample. ``airports``: 24 hourly
        temperatures at each ``airport`` of New York's three, on every third ``day`` of May to July 2013
        (nycflights13; CC0).

    Examples
    --------
    >>> load_example("elnino").values.shape
    (61, 12)
    """
    check_choice("example", name, _LABELS)
    curves = read_curves(Path(__file__).with_name(f"{name}.csv"))
    curves.x_label, curves.y_label = _LABELS[name]
    return curves
