"""Time a graduation of 100 ages by 30 policy years, with its smoothing chosen, its intervals and its tests."""

import sys
import time

import numpy as np
import polars as pl

from pipeline.estimates.graduated_surfaces import graduate_cells
from pipeline.settings.estimates import Graduation

TARGET_SECONDS = 2.0


def cells_of(years_in_cell):
    age, duration = np.indices((100, 30)).reshape(2, -1) + 1
    force = (3e-4 + np.exp(-10.5 + 0.1 * age)) * (1 - 0.5 * np.exp(-(duration - 1) / 4))
    exposure = years_in_cell * np.exp(-(((age - 55) / 25) ** 2) - duration / 20) * (age >= duration)
    deaths = np.random.default_rng(1).poisson(exposure * force).astype(float)
    figures = {"deaths": deaths, "central_exposure": exposure, "initial_exposure": exposure + deaths / 2}
    return pl.DataFrame({"age": age, "duration": duration, **figures})


def main():
    settings, slowest = Graduation(name="surface", axes=["age", "duration"]), 0.0
    graduate_cells(cells_of(1e4).filter(pl.col("duration") < 4), settings)
    print("A graduation of 100 ages by 30 policy years, with its smoothing chosen")
    for years_in_cell in (1e2, 1e4, 1e6):
        cells, started, cpu = cells_of(years_in_cell), time.perf_counter(), time.process_time()
        fit = graduate_cells(cells, settings).frames[0].row(0, named=True)
        seconds = time.perf_counter() - started
        slowest = max(slowest, seconds)
        print(
            f"  {cells['deaths'].sum():>11,.0f} deaths  {seconds:5.2f} s ({time.process_time() - cpu:.2f} s of CPU)  "
            f"{fit['effective_parameters']:6.1f} effective parameters"
        )
    sys.exit(slowest >= TARGET_SECONDS)


if __name__ == "__main__":
    main()
