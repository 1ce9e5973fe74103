import pytest

COLUMNS = "policy_id,birth_date,sex,entry_date,exit_date,status,amount,smoker"


class Office:
    """A study of one system, whose extracts are added one at a time."""

    def __init__(self, study):
        self.study, self.extracts = study, []

    def add(self, as_at, rows, settings="", header=COLUMNS):
        name = f"{len(self.extracts)}.csv"
        self.study.write(name, "\n".join([header, *rows.split()]) + "\n")
        statuses = 'statuses = { lapse = ["lapse"], denied = ["denied"] }' if "status" in header else ""
        self.extracts.append(
            f'[[extracts]]\npath = "{name}"\nsystem = "one"\nas_at = {as_at}\n{statuses}\n{settings}\n'
        )
        return self

    def run(self, settings="", first=2018, last=2019, more=""):
        period = f"start = {first}-01-01\nend = {last}-12-31"
        return self.study.run_settings(f"[study]\n{period}\n{settings}\n{''.join(self.extracts)}{more}")


@pytest.fixture
def office(study):
    return Office(study)
