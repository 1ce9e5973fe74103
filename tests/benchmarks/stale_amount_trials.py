"""How often the screen for stale amounts fires, on seeded schemes with and without them."""

import io
import tempfile
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path

from tests.support.pensions import AS_AT, CLEAN, STALE, simulate_scheme, stale_findings
from tests.support.studies import Study

SEEDS = range(20)
SCHEMES = {
    **{f"3% increases, {lives:,} retired": replace(STALE, lives=lives) for lives in (5_000, 15_000, 30_000, 60_000)},
    **CLEAN,
    **{f"{name}, 200,000 retired": replace(CLEAN[name], lives=200_000) for name in list(CLEAN)[2:]},
}


def main():
    for name, scheme in SCHEMES.items():
        seeds, fired, deaths = SEEDS if scheme.lives < 100_000 else SEEDS[:5], 0, 0
        for seed in seeds:
            rows = simulate_scheme(scheme, seed)
            deaths += (rows["death_date"].dt.year() <= 2022).sum()
            with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
                fired += len(stale_findings(Study(Path(folder)), (rows, AS_AT)))
        print(f"{name}: {deaths // len(seeds):,} deaths; fired in {fired} of {len(seeds)}", flush=True)


if __name__ == "__main__":
    main()
