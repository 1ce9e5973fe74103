"""Warnings that a life table was fitted to other experience than its reader would suppose."""

from collections.abc import Iterator, Sequence

from polars import col

from pipeline.core.wording import listing
from pipeline.exposure.schemas import CUBE
from pipeline.exposure.sums import RATING_KEYS
from pipeline.settings.estimates import LifeTable
from pipeline.store.work import Work


def experience_warnings(work: Work, settings: LifeTable, cells: Sequence[str]) -> Iterator[str]:
    """Experience that its GLM held out, and rated lives that its law or graduation took as they were."""
    for glm in (glm for glm in work.settings.glms if glm.name == settings.glm):
        if keys := [key for key in ("held_out_years", "held_out_share") if getattr(glm, key)]:
            yield (
                f"rests on only part of the experience, as GLM {glm.name} holds some out. For a final basis, build it "
                f"on a GLM without {listing(keys)}."
            )
    is_of_rates = any(each.name == settings.graduation and not each.expected for each in work.settings.graduations)
    if (settings.model or is_of_rates) and _mixes_rated_lives(work, cells):
        yield (
            "includes the extra deaths of rated lives, so a rating or flat extra applied to it would count them twice. "
            "For standard lives, leave the rated out with `where`, or build it on a GLM."
        )


def _mixes_rated_lives(work: Work, cells: Sequence[str]) -> bool:
    """A table whose `cells` are by the rating keeps them apart."""
    cube, standard = work.read(CUBE), zip(RATING_KEYS.items(), (1, 0), strict=True)
    differs = [col(key) != own * parts for (key, parts), own in standard if key in cube and key[1:] not in cells]
    return any(cube.select(is_rated.any()).item() for is_rated in differs)
