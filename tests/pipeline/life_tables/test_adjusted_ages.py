import pytest

from tests.support.studies import lifestudy

BOOK = "A,1950-01-01,M,2015-01-01,2018-06-01,death\nB,1949-03-01,M,2015-01-01,,in_force"


@pytest.mark.parametrize(("adjustment", "age_basis"), [("none", "last"), ("actual", "exact")])
def test_a_table_matched_to_experience_is_exported_on_the_ages_of_the_study(study, adjustment, age_basis):
    study.write("t.csv", "age,qx\n" + "".join(f"{age},{0.01 * 1.1 ** (age - 60)}\n" for age in range(60, 105)))
    basis = '[[expected]]\nname = "s"\ntables = { M = { path = "t.csv", age_basis = "last" } }\n'
    study.run(BOOK, more=f'{basis}[[life_tables]]\nname = "t"\nexpected = "s"\nadjustment = "{adjustment}"')
    done = lifestudy("export", study.file, "t", "--out", study.folder / "out.csv")
    assert f'age_basis = "{age_basis}"' in done.stdout + done.stderr
