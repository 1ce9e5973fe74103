"""A whole publication to a temporary PostgreSQL, against SQLAlchemy's bulk INSERT of the same rows under the same keys.

python -m tests.benchmarks.publish_speed CONFIG
"""

import sys
import time
from pathlib import Path

import sqlalchemy

from pipeline.publish.destination import Destination
from pipeline.publish.publication import Publication
from pipeline.settings.loading import load_configuration
from tests.support.postgres import PASSWORD, running_server

if __name__ == "__main__":
    configuration = load_configuration(Path(sys.argv[1]))
    with running_server() as server:
        url = sqlalchemy.make_url(server.new_database().url)
        started = time.perf_counter()
        publication = Publication(configuration, None)
        outcome = publication.publish(Destination(url, 30, {"password": PASSWORD}), approval="benchmark")
        ours = time.perf_counter() - started

        engine, tables = sqlalchemy.create_engine(url.set(password=PASSWORD)), sqlalchemy.MetaData()
        tables.reflect(engine)
        started = time.perf_counter()
        with engine.begin() as connection:
            for name, content in publication.contents.items():
                if content.rows.height:
                    connection.execute(tables.tables[name].insert(), content.rows.with_columns(version=0).to_dicts())
        peer = time.perf_counter() - started
    print(f"{outcome.rows:,} rows: publish {ours:.2f} s, INSERT {peer:.2f} s, ratio {ours / peer:.2f}")
