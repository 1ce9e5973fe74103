"""Reading and validating a study's input, without writing a version."""

from flows.steps import POLICY_CHECKS, Step, input_checks, run_steps
from flows.study.summary import reject_lines
from flows.terminal.output import say, warn
from pipeline.core.errors import Faults, LifestudyError
from pipeline.core.wording import count
from pipeline.lives.deduplication.decisions import open_decisions
from pipeline.lives.policies.shuffle import resolve_decisions
from pipeline.partitions.partition import partitions_of
from pipeline.settings.loading import Configuration
from pipeline.store.work import Work, work_folder
from pipeline.tables.experience import Exposure
from pipeline.tables.records import Reconciliation
from pipeline.validation.rejects import all_rejects, rejected_rows, write_rejects_file


def _check_decisions(work: Work) -> None:
    # The order of rows without a policy id does not matter here, as no decision may name one.
    resolve_decisions(work, partitions_of(work, "policies"), ())


def _check_each_input(work: Work) -> None:
    """A fault in one input does not hide those of the others, nor the warnings so far."""
    faults, decisions = Faults(), work.settings.deduplication.decisions
    for steps in input_checks(work.settings):
        needs_decisions = decisions and POLICY_CHECKS[0] in steps
        with faults.noted():
            run_steps([*steps, Step(_check_decisions, "Checking decisions")] if needs_decisions else steps, work)
    if decisions and work.settings.extracts and faults.errors:
        with faults.noted():
            open_decisions(work, decisions)
    try:
        faults.raise_all()
    except LifestudyError as error:
        warn([warning for warning in work.warnings() if warning not in str(error)])
        raise


def check_input(configuration: Configuration) -> None:
    """Read and validate, and write no version."""
    with work_folder(configuration) as work:
        _check_each_input(work)
        rejects = all_rejects(work)
        rows = sum(record.rows for record in work.inputs())
        say(f"Read {count(rows, 'row')} and rejected {rejected_rows(rejects).height:,}.")
        if work.settings.experience:
            cells, deaths = work.read_result(Reconciliation).select("records", "deaths").row(-1)
            years = work.read_result(Exposure)["central_exposure"].sum()
            say(f"The study has {count(cells, 'cell')}, with {count(deaths, 'death')} in {years:,.1f} years.")
        for line in reject_lines(
            rejects, configuration.settings.study.decrement, of_cells=bool(work.settings.experience)
        ):
            say(line)
        warn(work.warnings())
        if rejects.height:
            say(f"Rejects: {write_rejects_file(work, rejects)}")
        else:
            work.rejects_file.unlink(missing_ok=True)
