"""What arrives in each database, and what happens to it as versions and studies come and go."""

import math
from collections import Counter
from contextlib import closing

import polars as pl
import pytest

from pipeline.core.errors import PublishError
from pipeline.publish.layout import column_name
from pipeline.simulation.book import Book, simulate_book
from pipeline.tables.catalogue import TABLES
from tests.support.pricing import FEW_TABLES, Store, everything, scaled, with_factor
from tests.support.studies import PERIOD, Study

PRIVATE = {"rejects", "policy_lives", "spells", "conflicts", "life_changes"}
FACTORS = ['o\'clock "zone"; DROP TABLE exposure; --', "100%s :région \\", "Study", "xmin", "é" * 40, "é" * 40 + "x"]
LEVELS = ["Côte d'Or", '"; DELETE FROM exposure; --', "50%s :x ? $1", "a,b\nc\\.", "\\N", "NULL", "007", "東京"]


def quoted(names):
    return ", ".join('"' + name.replace('"', '""') + '"' for name in names)


def assert_arrived(database, version, name, study="test", renamed=str):
    """The view gives a plain client exactly the stored rows."""
    stored = version.table(name)
    query = f"SELECT {quoted(map(renamed, stored.columns))} FROM current_{name} WHERE study = '{study}'"
    assert Counter(database.sql(query)) == Counter(stored.rows())


def test_every_aggregate_table_arrives_exactly_and_only_once(store, original, database, capsys):
    extremes = [-math.inf, math.inf, 5e-324, 0.1 + 0.2, None]
    store.run(
        original.manifest.tables,
        model_parameters=lambda rows: rows.head(5).with_columns(
            estimate=pl.Series(extremes), note=pl.Series(["", None, " ", "\r\n", '""'])
        ),
    )
    before = everything(database)
    public = original.manifest.tables.keys() & {table._name for table in TABLES if table._aggregate}
    ours = {"lifestudy_versions", "lifestudy_log", "lifestudy_columns"}
    assert before.keys() == public | {f"current_{name}" for name in public} | ours
    assert not PRIVATE & before.keys() and {"spells", "policy_lives"} <= original.manifest.tables.keys()
    for name in public:
        assert_arrived(database, store.version(1), name)
    person = pl.read_csv(original.folder.parents[2] / "policies.csv", infer_schema=False).row(0, named=True)
    assert not any(person[field] in str(before) for field in ("surname", "postcode", "birth_date"))

    store.publish()
    assert everything(database) == before
    first, second = capsys.readouterr().out.splitlines()
    assert first.startswith("Published version 1 of test") and second.endswith("Nothing changed.")


def test_keys_hold_with_nulls_and_columns_are_described(store, database):
    store.run()
    store.run(fitted_rates=with_factor("smoker"))
    repeat = "INSERT INTO fitted_rates SELECT * FROM fitted_rates WHERE year IS NULL AND smoker IS NULL LIMIT 1"
    with pytest.raises(Exception, match=r"(?i)unique"):
        database.sql(repeat)
    query = {
        "postgresql": "SELECT col_description(attrelid, attnum) FROM pg_attribute "
        "WHERE attrelid = '{}'::regclass AND attname = 'law'",
        "duckdb": "SELECT comment FROM duckdb_columns() WHERE table_name = '{}' AND column_name = 'law'",
        "sqlite": "SELECT description FROM lifestudy_columns WHERE '{}' LIKE '%' || table_name AND column_name = 'law'",
    }[database.url.partition(":")[0]]
    for name in ("fitted_rates", "current_fitted_rates"):
        assert database.sql(query.format(name))[0][0].startswith("The law's name; `sum_of_causes`")


def test_factors_and_tables_come_and_go_under_users_views(store, database):
    store.run()
    database.sql("CREATE VIEW prices AS SELECT version, age, qx FROM current_fitted_rates WHERE selected")
    database.sql("CREATE INDEX by_age ON fitted_rates (age)")
    store.run(["gauntlet", *FEW_TABLES], fitted_rates=with_factor("smoker"))
    assert_arrived(database, store.version(2), "fitted_rates")
    assert database.sql("SELECT version, count(*) FROM prices GROUP BY version") == [(2, 40)]
    assert store.shown("gauntlet") == [2]

    store.run(fitted_rates=scaled("qx", 0.5))
    assert_arrived(database, store.version(3), "fitted_rates")
    assert database.sql("SELECT DISTINCT smoker FROM current_fitted_rates") == [(None,)]
    assert store.shown("gauntlet") == []

    store.publish(version=1)
    assert_arrived(database, store.version(1), "fitted_rates")
    assert database.sql("SELECT version, count(*) FROM prices GROUP BY version") == [(1, 20)]
    assert database.sql("SELECT count(DISTINCT version) FROM fitted_rates") == [(3,)]
    database.sql("DROP INDEX by_age")


def test_studies_share_a_database(store, original, database, tmp_path):
    other = Store(tmp_path, original, database, name="other")
    store.run(exposure=with_factor("Région"))
    other.run(exposure=with_factor("RÉGION", ["x"]))
    other.run(exposure=with_factor("RÉGION", ["y"]))
    assert (store.shown(), other.shown()) == ([1], [2])
    query = 'SELECT DISTINCT study, "Région" FROM current_exposure ORDER BY 1, 2'
    assert database.sql(query) == [("other", "y"), ("test", "a"), ("test", "b")]
    assert store.log().height == 1


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A real run whose factors have awkward names and levels."""
    study = Study(tmp_path_factory.mktemp("awkward"))
    book = simulate_book(Book(lives=40, duplicates=0))
    levels = pl.Series(LEVELS * 5)
    book.with_columns(levels.alias(name) for name in FACTORS).write_csv(study.folder / "policies.csv")
    names = ", ".join(f"'''{name}'''" for name in FACTORS)
    return study.run_settings(f'[study]\n{PERIOD}\nfactors = [{names}]\n[[extracts]]\npath = "policies.csv"')


def test_awkward_names_and_levels_arrive_as_text(tmp_path, awkward, database):
    store = Store(tmp_path, awkward, database)
    store.run(["exposure"], exposure=lambda rows: rows.drop(FACTORS).head(1))
    store.run(["exposure"])
    with closing(database.connect()) as client:
        names = [column[0] for column in client.execute("SELECT * FROM current_exposure").description][-6:]
    assert names[:4] == [*FACTORS[:2], "factor_Study", "factor_xmin"]
    assert all(name.startswith("é" * 27 + "_") and len(name.encode()) == 63 for name in names[4:])
    spelt = dict(zip(FACTORS, names, strict=True))
    assert_arrived(database, awkward, "exposure", renamed=lambda name: spelt.get(name, name))
    assert {level for (level,) in database.sql('SELECT "factor_Study" FROM current_exposure')} == set(LEVELS)


def test_factors_that_would_share_a_column_are_refused(sqlite_store):
    assert column_name("version") == "factor_version"
    with pytest.raises(PublishError, match="'version' would share a column of exposure"):
        sqlite_store.run(exposure=lambda rows: rows.with_columns(version=pl.lit("a"), factor_version=pl.lit("b")))


def test_what_is_not_ours_is_left_alone(store, database):
    store.add()
    for kind, name in (("TABLE", "fitted_rates"), ("VIEW", "current_exposure"), ("TABLE", "lifestudy_log")):
        database.sql(f"CREATE {kind} {name} AS SELECT 'theirs' AS study, 1 AS version")
        with pytest.raises(PublishError, match=f"named {name}, which Lifestudy did not make"):
            store.publish()
        assert everything(database) == {name: ["('theirs', 1)"]}
        database.sql(f"DROP {kind} {name}")


def test_a_fault_in_the_last_table_undoes_rows_columns_and_tables(store, database):
    store.run()
    before = everything(database)
    with pytest.raises(PublishError, match=r"(?i)refused.*unique") as fault:
        store.run(["gauntlet"], exposure=with_factor("smoker"), fitted_rates=lambda rows: pl.concat([rows, rows]))
    assert type(fault.value) is PublishError
    assert everything(database) == before


def test_deleted_rows_and_dropped_views_are_restored(store, database):
    store.run()
    store.run()
    database.sql("DELETE FROM fitted_rates WHERE version = 1 AND age > 75")
    store.publish(version=1)
    assert_arrived(database, store.version(1), "fitted_rates")
    database.sql("DROP VIEW current_exposure")
    store.publish(version=1)
    assert_arrived(database, store.version(1), "exposure")
    assert store.log()["action"].to_list() == ["published", "published", "rolled_back", "repaired"]


def test_a_column_of_another_type_is_refused(sqlite_store):
    sqlite_store.run()
    sqlite_store.database.sql("ALTER TABLE exposure ADD COLUMN band INTEGER")
    with pytest.raises(PublishError, match=r"exposure\.band is INTEGER, but this version needs TEXT"):
        sqlite_store.run(exposure=with_factor("band", ["007"]))


def test_a_changed_store_is_refused(sqlite_store):
    folder = sqlite_store.version(sqlite_store.add()).folder
    path = folder / "fitted_rates.parquet"
    scaled("qx", 0.5)(pl.read_parquet(path.read_bytes())).write_parquet(path)
    for _ in ("changed", "missing"):
        with pytest.raises(PublishError, match=r"fitted_rates\.parquet is missing or differs"):
            sqlite_store.publish()
        path.unlink(missing_ok=True)
    folder.rename(folder.with_name("v0002"))
    with pytest.raises(PublishError, match="holds the manifest of version 1"):
        sqlite_store.publish()
    with pytest.raises(PublishError, match="a table, salaries, that this Lifestudy does not know"):
        sqlite_store.run(edit=lambda manifest: manifest["tables"].update(salaries=manifest["tables"]["exposure"]))
    with pytest.raises(PublishError, match=r"manifest in .* has changed"):
        sqlite_store.run(edit=lambda manifest: manifest.update(checksum=sqlite_store.original.manifest.checksum))
    assert not sqlite_store.database.path.exists()


def test_a_namesake_from_another_store_does_not_take_over(sqlite_store, original, tmp_path):
    sqlite_store.run()
    namesake = Store(tmp_path / "elsewhere", original, sqlite_store.database)
    with pytest.raises(PublishError, match="another version 1 of test, from a different store"):
        namesake.run(fitted_rates=scaled("qx", 0.5))
    with pytest.raises(PublishError, match="published version 1 is from a different store"):
        namesake.run()
    assert_arrived(sqlite_store.database, sqlite_store.version(1), "fitted_rates")


def test_grants_outlast_a_new_factor_and_a_schema_can_be_chosen(postgres_store, postgres):
    postgres.sql("CREATE SCHEMA rates; CREATE ROLE pricer; CREATE TABLE exposure (theirs int)")
    to = f"{postgres.url}?options=-csearch_path%3Drates"
    postgres_store.add()
    postgres_store.publish(to=to)
    postgres.sql("GRANT USAGE ON SCHEMA rates TO pricer; GRANT SELECT ON rates.current_exposure TO pricer")
    # Too many for one index.
    postgres_store.add(exposure=lambda rows: rows.with_columns(pl.lit("a").alias(f"f{n}") for n in range(30)))
    postgres_store.publish(to=to)
    with postgres.connect() as client:
        client.execute("SET ROLE pricer")
        assert client.execute("SELECT DISTINCT version, f29 FROM rates.current_exposure").fetchall() == [(2, "a")]
