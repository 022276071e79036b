"""Studies of other sizes, drawn from a pilot's units and trials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesfanova._errors import InputError
from bayesfanova.checks.pilot import CountPilot, Pilot
from bayesfanova.data.curves import Curves
from bayesfanova.data.factors import Factor
from bayesfanova.estimates.residuals import groupings


@dataclass(frozen=True, eq=False)
class Resampler:
    pilot: Pilot

    def _cells(self, rows: np.ndarray) -> list[np.ndarray]:
        """A unit's rows, in sets of trials that share their design."""
        cells: dict[bytes, list[int]] = {}
        for row in rows:
            cells.setdefault(self._cell_keys[row].tobytes(), []).append(row)
        return [np.array(cell) for cell in cells.values()]

    @cached_property
    def _cell_keys(self) -> np.ndarray:
        design = self.pilot.design
        return np.column_stack([design.X, *(factor.codes for factor in groupings(design).values())])

    @cached_property
    def strata(self) -> list[list[np.ndarray]]:
        """The units, in groups by the levels of the step's variable if each unit has just one."""
        units, values = self.pilot.residuals.units, self.pilot.design.frame[self.pilot.step.variable]
        codes = Factor.read(self.pilot.design.frame, self.pilot.step.variable).codes
        grouped = self.pilot.step.variable in self.pilot.design.factors or values.nunique() == 2
        if not grouped or any(np.ptp(codes[rows]) for rows in units):
            return [units]
        return [[rows for rows in units if codes[rows[0]] == code] for code in np.unique(codes)]

    @cached_property
    def _trials(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's cell mean (n, T), less the variance that its few trials add; and all trials' departures."""
        values = np.nan_to_num(self.pilot.residuals.values)
        outer = np.zeros(values.shape)
        inner = np.zeros(values.shape)
        departures = []
        unit_noise = []
        cell_noise = []
        for rows in self.pilot.residuals.units:
            cells = self._cells(rows)
            means = np.array([values[cell].mean(axis=0) for cell in cells])
            share = np.mean([1 / len(cell) for cell in cells])
            unit_noise += [share / len(cells)] * len(rows)
            cell_noise += [share * (1 - 1 / len(cells))] * len(rows)
            for cell, mean in zip(cells, means):
                outer[cell], inner[cell] = means.mean(axis=0), mean - means.mean(axis=0)
                if len(cell) > 1:
                    departures.append((values[cell] - mean) * np.sqrt(len(cell) / (len(cell) - 1)))
        if not departures:
            raise InputError(
                "trials needs a pilot with repeated trials of a unit under one design, and a formula that names the "
                "unit, such as 'group + (1|subject)'."
            )
        pooled = np.vstack(departures)

        def cleaned(part: np.ndarray, noise: Sequence[float]) -> np.ndarray:
            excess = np.mean(noise) * (pooled**2).mean(axis=0) / np.maximum((part**2).mean(axis=0), 1e-300)
            return part * np.sqrt(np.maximum(1 - excess, 0))

        return cleaned(outer, unit_noise) + cleaned(inner, cell_noise), pooled

    def resampled(self, n: int, trials: int | None, rng: np.random.Generator) -> Curves:
        """With no effect: ``n`` units from each stratum, none repeated before all are used, with random signs."""
        picked = [
            units[i]
            for units in self.strata
            for i in np.concatenate([rng.permutation(len(units)) for _ in range(-(-n // len(units)))])[:n]
        ]
        if trials is not None:
            picked = [np.repeat([cell[0] for cell in self._cells(rows)], trials) for rows in picked]
        rows = np.concatenate(picked)
        unit = np.repeat(np.arange(len(picked)), [len(members) for members in picked])
        if isinstance(self.pilot, CountPilot):
            counts: Curves = self.pilot.counts[rows]
            counts = counts.with_values(counts.values, self._relabelled(rows, unit))
            return self.pilot.shuffled(
                counts, [np.flatnonzero(unit == place) for place in range(len(picked))], rng
            )
        noise = self.pilot.residuals.values[rows]
        if trials is not None:
            means, departures = self._trials
            chosen = rng.choice(len(departures), len(rows), replace=len(rows) > len(departures))
            noise = means[rows] + rng.choice([-1, 1], (len(rows), 1)) * departures[chosen]
        values = self.pilot.baseline[rows] + rng.choice([-1, 1], len(picked))[unit, None] * noise
        return self.pilot.curves.with_values(values, self._relabelled(rows, unit))

    def _relabelled(self, rows: np.ndarray, unit: np.ndarray) -> pd.DataFrame:
        """The design of these rows, in which a unit that was drawn twice counts as two, with all that it holds."""
        frame, top = self.pilot.design.frame.iloc[rows].reset_index(drop=True), self.pilot.residuals.unit
        if top is None:
            return frame
        names = {top.name, *(name for term in self.pilot.design.random for name in term.group_columns)}
        for name in names & set(frame):
            codes = Factor.read(self.pilot.design.frame, name).codes
            nested = len(set(zip(codes, top.codes))) == len(set(codes))
            if nested and name != self.pilot.step.variable:
                frame[name] = [f"{place}.{code}" for place, code in zip(unit, codes[rows])]
        return frame
