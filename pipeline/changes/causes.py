"""The change in deaths and exposure, by cause, from the spells of two versions.

Spells are first cut where the other version's period and ages end. What is left in both is compared family by
family, on each stretch of age in which nothing happens. No line is found as a remainder.
"""

import duckdb
import polars as pl

from pipeline.changes.families import SIDES
from pipeline.changes.timing import Scope, cuts
from pipeline.core.database import fetch
from pipeline.core.timeline import day_number

SPELLS_PER_BATCH = 500_000
"""Families are compared in batches, because DuckDB cannot spill all that the comparison needs."""

# Decimals add up the same in any order.
_MACROS = """
CREATE MACRO exact(figure) AS figure::DECIMAL(38, 12);
-- A life's amount is a sum of floats, so it can differ in its last digits from the sum of its policies'.
CREATE MACRO excess(b, a) AS if(abs(b - a) <= 1e-12 * greatest(a, b, 1), 0, b - a);
CREATE MACRO fraction_of(age) AS age - floor(age);
CREATE MACRO year_length(age) AS if(abs(fraction_of(age) * 366 - round(fraction_of(age) * 366)) < 1e-6, 366, 365);
CREATE MACRO is_leap(year) AS year % 4 = 0 AND (year % 100 <> 0 OR year % 400 = 0);
-- From 29 February, the long year of age is the one that ends in a leap year; from the 28th, the one that starts in it.
CREATE MACRO shows_leap_day(age, birth_year) AS
    fraction_of(age) > 0 AND is_leap(birth_year + floor(age) + (year_length(age) = 366)::INTEGER);
"""

_SIDE = """
SELECT {side} AS side, life_id, entry_age, exit_age, died, {amount}::DOUBLE AS amount,
    DATE '1970-01-01' + ({day} - round(fraction_of(entry_age) * year_length(entry_age)))::INTEGER AS last_birthday,
    {unplaced} AS unplaced
FROM spells_{letter}
"""

_PLACED = """
CREATE TABLE all_placed AS
SELECT side::TINYINT AS side, life_id, family, entry_age, exit_age, died, amount,
    coalesce(year(last_birthday) - floor(entry_age), 0)::SMALLINT AS birth_year,
    coalesce(100 * month(last_birthday) + day(last_birthday), unplaced)::SMALLINT AS birthday
FROM spells JOIN members USING (side, life_id)
"""

_CUT_SPELLS = """
CREATE OR REPLACE TABLE placed AS FROM all_placed WHERE {in_batch};
CREATE OR REPLACE VIEW batch_families AS FROM families WHERE {in_batch};

UPDATE placed SET birthday = 229 WHERE birthday = 228 AND family IN (
    SELECT family FROM placed
    WHERE birthday = 229
        OR birthday = 228 AND (shows_leap_day(entry_age, birth_year) OR shows_leap_day(exit_age, birth_year))
);

CREATE OR REPLACE TABLE cut_spells AS
SELECT side, life_id, family, kind, amount, died AND high = exit_age AS died, low, high FROM (
    SELECT *, greatest(entry_age, (from_year - birth_year) + from_fraction, youngest) AS low,
        least(exit_age, (to_year - birth_year) + to_fraction, oldest) AS high
    FROM placed JOIN cuts USING (side, birthday)
) WHERE low < high;
"""

# `whole` names the line of a family whose change cannot be taken apart.
_CHANGED = """
CREATE OR REPLACE TABLE changed AS
WITH differing AS (
    SELECT family FROM cut_spells WHERE kind = 'shared' GROUP BY family, low, high, died, amount HAVING sum(side) <> 0
), births AS (
    SELECT family, min(birth) FILTER (side = -1) AS first_a, max(birth) FILTER (side = -1) AS last_a,
        min(birth) FILTER (side = 1) AS first_b, max(birth) FILTER (side = 1) AS last_b
    FROM (SELECT *, 10000 * birth_year::INTEGER + birthday AS birth FROM placed WHERE birthday > 0)
    SEMI JOIN differing USING (family) GROUP BY family
)
SELECT family,
    CASE WHEN $by_life AND lives_a > 1 AND lives_b = 1 THEN 'merged_lives'
        WHEN $by_life AND lives_b > 1 AND lives_a = 1 THEN 'split_lives' END AS regrouped,
    CASE WHEN NOT $are_alike THEN 'not_separable'
        WHEN unmatched IS NOT NULL THEN unmatched
        WHEN NOT $by_life AND has_other_policies THEN 'changed_policies'
        WHEN last_a < first_b OR last_b < first_a THEN 'corrected_births'
        WHEN family IN (FROM restated) THEN 'restatements'
        WHEN first_a < last_a OR first_b < last_b THEN regrouped END AS whole
FROM batch_families SEMI JOIN differing USING (family) LEFT JOIN births USING (family)
"""

_WHOLE_SPELLS = """
SELECT CASE kind WHEN 'shared' THEN whole
        WHEN 'beyond' THEN if(side = 1, 'new_period', 'dropped_period')
        WHEN 'excluded' THEN if(side = 1, 'restored_period', 'excluded_period')
        ELSE if(side = 1, 'new_ages', 'dropped_ages') END AS line,
    if(kind = 'shared', family, life_id) AS life, side * died::INTEGER AS deaths, side * (high - low) AS years,
    side * died::INTEGER * amount AS deaths_amount, side * (high - low) * amount AS years_amount
FROM cut_spells LEFT JOIN changed USING (family) WHERE line IS NOT NULL
"""

# One row for each family and stretch of age (age - years, age]. `known` counts deaths outside the shared days too.
_SEGMENTS = """
CREATE OR REPLACE TABLE segments AS
WITH chosen AS MATERIALIZED (
    SELECT * FROM cut_spells SEMI JOIN (FROM changed WHERE whole IS NULL) USING (family)
    WHERE kind = 'shared' OR died AND $by_life
), points AS (
    SELECT family, side, low AS age, 1 AS step, exact(amount) AS amount, false AS counted, false AS known
    FROM chosen WHERE kind = 'shared'
    UNION ALL SELECT family, side, high, -(kind = 'shared')::INTEGER, exact(amount), died AND kind = 'shared', died
    FROM chosen
), moments AS (
    SELECT family, age, {moments} FROM points GROUP BY family, age
), running AS (
    SELECT family, coalesce(age - lag(age) OVER (PARTITION BY family ORDER BY age), 0) AS years, {running}
    FROM moments
    WINDOW earlier AS (PARTITION BY family ORDER BY age ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING),
        ever AS (PARTITION BY family ORDER BY age ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
)
SELECT *, {united} FROM running
"""
_MOMENTS = """
    sum(if(side = {side}, step, 0))::INTEGER AS step_{x}, sum(if(side = {side}, step * amount, 0)) AS rise_{x},
    count(*) FILTER (side = {side} AND known) AS known_{x}, count(*) FILTER (side = {side} AND counted) AS deaths_{x},
    sum(if(side = {side} AND counted, amount, 0))::DOUBLE AS claim_{x}
"""
_RUNNING = """
    deaths_{x}, claim_{x}, coalesce(sum(step_{x}) OVER earlier, 0)::INTEGER AS risk_{x},
    coalesce(sum(rise_{x}) OVER earlier, 0)::DOUBLE AS amount_{x},
    least(coalesce(sum(known_{x}) OVER earlier, 0), if($by_life, 1, NULL))::INTEGER AS dead_{x},
    least(sum(known_{x}) OVER ever, if($by_life, 1, NULL))::INTEGER AS ever_{x}
"""
# The same figures had each version taken the family for one life, at risk once and until its first death.
_UNITED = """
    if($by_life, least(risk_{x}, 1 - dead_{x}), risk_{x}) AS one_risk_{x},
    if($by_life, amount_{x} * (1 - dead_{x}), amount_{x}) AS one_amount_{x},
    if($by_life, least(deaths_{x}, 1 - dead_{x}), deaths_{x}) AS one_deaths_{x},
    if($by_life, one_deaths_{x} * amount_{x}, claim_{x}) AS one_claim_{x}
"""

_FAMILIES_BY_CAUSE = """
WITH compared AS NOT MATERIALIZED (
    SELECT *, one_risk_b - one_risk_a AS more_risk, excess(one_amount_b, one_amount_a) AS more_amount,
        one_deaths_b - one_deaths_a AS more_deaths, excess(one_claim_b, one_claim_a) AS more_claim,
        -- Time at risk in one version only is put down to a death if the other has that many more deaths by then.
        greatest(least(more_risk, 0), least(greatest(more_risk, 0), dead_a - dead_b)) AS by_deaths,
        if(more_risk = 0, 0, more_amount / more_risk) AS amount_each
    FROM segments JOIN changed USING (family)
)
SELECT 'merged_lives' AS line, family AS life, one_deaths_a - deaths_a AS deaths,
    (one_risk_a - risk_a) * years AS years, one_claim_a - claim_a AS deaths_amount,
    (one_amount_a - amount_a) * years AS years_amount
FROM segments
UNION ALL SELECT 'split_lives', family, deaths_b - one_deaths_b, (risk_b - one_risk_b) * years,
    claim_b - one_claim_b, (amount_b - one_amount_b) * years
FROM segments
UNION ALL SELECT CASE sign(ever_b - ever_a) WHEN 1 THEN 'late_reported_deaths' WHEN -1 THEN 'withdrawn_deaths'
        ELSE 'redated_deaths' END,
    family, more_deaths, by_deaths * years, if(more_deaths = 0, 0, more_claim), by_deaths * amount_each * years
FROM compared
UNION ALL SELECT coalesce(regrouped, 'corrected_cover'), family, 0, (more_risk - by_deaths) * years, 0,
    (more_risk - by_deaths) * amount_each * years
FROM compared
UNION ALL SELECT 'corrected_amounts', family, 0, 0, if(more_deaths = 0, more_claim, 0),
    if(more_risk = 0, more_amount * years, 0)
FROM compared
"""

_LINES = f"""
SELECT line, count(DISTINCT life) AS lives_affected, sum(deaths)::BIGINT AS deaths,
    sum(exact(years)) AS central_exposure, sum(exact(deaths_amount)) AS deaths_amount,
    sum(exact(years_amount)) AS central_exposure_amount
FROM (({_WHOLE_SPELLS}) UNION ALL ({_FAMILIES_BY_CAUSE}))
WHERE deaths <> 0 OR years <> 0 OR deaths_amount <> 0 OR years_amount <> 0 GROUP BY line
"""


def changes_by_cause(connection: duckdb.DuckDBPyConnection, a: Scope, b: Scope, *, has_amounts: bool) -> pl.DataFrame:
    """One row for each line of the bridge that affects any life, from `families` and the views of spells."""
    connection.execute(_MACROS)
    sides = (_side(letter, scope, has_amounts) for letter, scope in zip(SIDES, (a, b), strict=True))
    connection.execute(f"CREATE VIEW spells AS {' UNION ALL '.join(sides)}")
    connection.register("cuts", pl.concat([cuts(a, b).with_columns(side=-1), cuts(b, a).with_columns(side=1)]))
    [(spells,)] = connection.execute(_PLACED).fetchall()
    by_life = {"by_life": a.study.by_life}
    are_alike = (a.study.decrement, a.study.by_life, a.is_dated) == (b.study.decrement, b.study.by_life, b.is_dated)
    columns = {
        name: ", ".join(template.format(x=letter, side=side) for letter, side in SIDES.items())
        for name, template in (("moments", _MOMENTS), ("running", _RUNNING), ("united", _UNITED))
    }
    batches, lines = spells // SPELLS_PER_BATCH + 1, []
    for batch in range(batches):
        connection.execute(_CUT_SPELLS.format(in_batch=f"abs(family) % {batches} = {batch}"))
        connection.execute(_CHANGED, by_life | {"are_alike": are_alike})
        connection.execute(_SEGMENTS.format(**columns), by_life)
        lines.append(fetch(connection, _LINES))
    return pl.concat(lines).group_by("line").sum().with_columns(pl.col(pl.Decimal).cast(pl.Float64))


def _side(letter: str, scope: Scope, has_amounts: bool) -> str:
    start, cap = scope.study.start, scope.study.amount_cap
    return _SIDE.format(
        letter=letter,
        side=SIDES[letter],
        amount=f"least(coalesce(amount, 0), '{cap or 'inf'}'::DOUBLE)" if has_amounts else "0",
        day=f"{day_number(start)} + entry_day" if start and scope.has_entry_days else "NULL",
        unplaced=-1 if scope.has_entry_days else 0,
    )
