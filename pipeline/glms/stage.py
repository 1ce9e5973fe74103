"""The step that fits every GLM."""

from functools import lru_cache, partial

import polars as pl

from pipeline.core.statuses import DEATH
from pipeline.exposure.subdivisions import subdivided_cube
from pipeline.glms.cells import cells_for, cuts_for
from pipeline.glms.forces import FittedGlms
from pipeline.glms.results import TABLES, GlmResults
from pipeline.store.work import Work


def fit_glms(work: Work) -> None:
    """Write `glm_parameters` and the tables that go with it, and leave `FittedGlms` for later steps."""
    settings, fitted, warnings = work.settings, {}, []
    frames: dict[str, list[pl.DataFrame]] = {name: [] for name in TABLES}
    cube_with = lru_cache(maxsize=1)(partial(subdivided_cube, work))
    for glm in settings.glms:
        cuts = cuts_for(glm, work)
        cells, left_out = cells_for(glm, cube_with(cuts), cuts, work)
        results = GlmResults(glm, cells, settings.risk_factors, is_binomial=settings.study.decrement != DEATH)
        for name, by_glm in frames.items():
            by_glm.append(getattr(results, name))
        warnings += [*(f"GLM {glm.name}: {text}" for text in left_out), *results.warnings]
        if results.fitted:
            fitted[glm.name] = results.fitted
    for name, table in TABLES.items():
        work.write_result(table, pl.concat(frames[name], how="vertical_relaxed"))
    work.put(FittedGlms(by_name=fitted))
    work.warn("glms", warnings)
