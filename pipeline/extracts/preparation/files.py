"""The files that preparation reads. They are checked once, and wait in the work folder for the chunks."""

from pipeline.core.errors import Faults
from pipeline.extracts.preparation.lookups import read_lookup
from pipeline.extracts.preparation.revaluation import read_index
from pipeline.extracts.schemas import INDEX, LOOKUP
from pipeline.extracts.spooling import work_spool
from pipeline.store.records import LookupFiles
from pipeline.store.work import Work


def read_preparation_files(work: Work) -> list[str]:
    """Write each look-up and index, note them for the manifest, and return the warnings."""
    settings, faults = work.settings, Faults()
    records, warnings = [], []
    for number, lookup in enumerate(settings.lookups):
        with faults.noted(), work_spool(work) as spool:
            frame, record, found = read_lookup(work, lookup, spool)
            work.write(LOOKUP.numbered(number), frame)
            records.append(record)
            warnings += found
    for number, extract in enumerate(settings.extracts):
        if extract.revalue and extract.revalue.index:
            with faults.noted():
                frame, record, found = read_index(work, extract.revalue.index, extract.revalue.to)
                work.write(INDEX.numbered(number), frame)
                records.append(record)
                warnings += found
    faults.raise_all()
    if records:
        work.put(LookupFiles(files=[record for place, record in enumerate(records) if record not in records[:place]]))
    return list(dict.fromkeys(warnings))


def forget_lookups(work: Work) -> None:
    """Their keys can be personal, so they must be gone before the step's files are cached."""
    for number in range(len(work.settings.lookups)):
        work.path(LOOKUP.numbered(number)).unlink(missing_ok=True)
