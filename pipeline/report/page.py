"""The report as one HTML file."""

from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path

import jinja2

from pipeline.report.basis import basis_section
from pipeline.report.blocks import Chart, HeatMap, Section
from pipeline.report.crude import hazard_by_age, hazard_by_duration, hazard_by_sex, sex_ratio, whole_year_rates
from pipeline.report.data import data_section
from pipeline.report.fitted import FittedHazards
from pipeline.report.glms import glms_section
from pipeline.report.headlines import headlines
from pipeline.report.library import Library, charting_library
from pipeline.report.models import models_section
from pipeline.report.pensions import pensions_section
from pipeline.report.practice import late_reporting_section, practice_blocks
from pipeline.report.ratios import ratio_blocks
from pipeline.report.reserves import hazard_by_group, reserves_section
from pipeline.report.results import Results
from pipeline.report.summary import kind_of, long_date, remarks, scope
from pipeline.report.survival import incidence, kaplan_meier
from pipeline.store.versions import Version

_ASSETS = Path(__file__).with_name("assets")


def report_page(version: Version, previous: Version | None) -> str:
    """The whole page. `previous` is the version to compare with. The same versions give the same text."""
    # Compressing the charting library takes half as long as the rest, and needs no interpreter.
    with ThreadPoolExecutor(1) as packer:
        return _page(Results(version), Results(previous) if previous else None, packer.submit(charting_library))


def _page(results: Results, previous: Results | None, library: Future[Library]) -> str:
    picture = None
    sections = [
        data_section(results),
        glms_section(results),
        models_section(results),
        reserves_section(results),
        basis_section(results),
    ]
    sections.insert(-2, pensions_section(results))
    if results.has("exposure"):
        fitted = FittedHazards(results)
        sections.insert(1, _experience_section(results, fitted))
        sections.insert(2, late_reporting_section(results))
        picture = hazard_by_sex(results, fitted)
    elif results.has("gauntlet"):
        picture = hazard_by_group(results)
    sections = [section for section in sections if section.blocks]
    blocks = [picture, *(block for section in sections for block in section.blocks)]
    charts = [block for block in blocks if block and isinstance(block, Chart | HeatMap)]
    numbers = {id(chart): number for number, chart in enumerate(charts)}
    return _template().render(
        manifest=results.manifest,
        kind=kind_of(results),
        scope=scope(results),
        made=long_date(results.manifest.created_at),
        headlines=headlines(results),
        picture=picture,
        remarks=remarks(results, previous),
        sections=sections,
        selectors=results.selectors(),
        number_of=lambda block: numbers[id(block)],
        charts=[chart.data() for chart in charts],
        library=library.result() if charts else None,
    )


def _experience_section(results: Results, fitted: FittedHazards) -> Section:
    """Crude rates and survival under the fits, then actual against expected."""
    with_fits = [chart(results, fitted) for chart in (hazard_by_age, kaplan_meier, sex_ratio)]
    by_duration = [*whole_year_rates(results), hazard_by_duration(results)]
    return Section(
        "Experience", [*with_fits, *by_duration, incidence(results), *ratio_blocks(results), *practice_blocks(results)]
    )


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    page, style, script = (_ASSETS.joinpath(f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
    return environment.from_string(page, {"style": style, "script": script})
