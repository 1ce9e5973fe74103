import pytest

from pipeline.core.errors import InputError
from pipeline.settings.loading import load_configuration

EXTRACT = '[[extracts]]\npath = "p.csv"\n'
MODEL = EXTRACT + '[[models]]\nname = "m"\n'


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("", "nothing to read"),
        ("stor = 'x'\n" + EXTRACT, "unknown key stor. Did you mean 'store'"),
        (EXTRACT + "date_fromat = 'x'", r"unknown key extracts\[1\].date_fromat. Did you mean 'date_format'"),
        ("[reserves]\npath = 'x'\nrepiar = true", "Did you mean 'repair'"),
        (EXTRACT + "columns = { birthdate = 'DOB' }", "Did you mean 'birth_date'"),
        ("[extracts]\npath = 'x'", r"Write \[\[extracts\]\]"),
        ("[[extracts]]", r"extracts\[1\].path is missing"),
        ("[study\n", "not valid TOML"),
        (EXTRACT + "[study]\nstart = 2020-01-01\nend = 2019-01-01", "before start"),
        (EXTRACT + "[study]\nstart = '01/02/2020'", "year-month-day"),
        (EXTRACT + "[study]\nstart = 2020", "study.start"),
        (EXTRACT + "[study]\nmin_age = 70\nmax_age = 60", "must be above min_age"),
        (EXTRACT + "[study]\ndecrement = 'lapse'", "not a way to leave"),
        *(
            (EXTRACT + f"[study]\nfactors = ['{name}']", "cannot name a result column")
            for name in ("Age", "amount", "qx")
        ),
        (EXTRACT + "[study]\nfactors = ['Postcode']", "is personal"),
        (EXTRACT + "[validation]\nmax_rejected = 5", "less than or equal to 1"),
        (EXTRACT + "[kaplan_meier]\nby = ['region']", "not in study.factors"),
        (EXTRACT + "statuses = { death = ['D'], lapse = [' d'] }", "under both death and lapse"),
        (EXTRACT + "statuses = { Death = ['D'] }", "lower case"),
        (EXTRACT + "date_format = '%d/%m/%y'", "two-digit year"),
        (EXTRACT + "date_format = 'dd/mm/yyyy'", "needs a year"),
        (EXTRACT + "encoding = 'rot13'", "not a text encoding"),
        (MODEL + "laws = ['gompretz']", "Did you mean 'gompertz'"),
        (MODEL + "formula = 'age + sex'", "Did you mean 'Age'"),
        (MODEL + "formula = 'Age + (sex'", "cannot read the formula"),
        (MODEL + "formula = 'Age + open(1)'", "not a plain name"),
        (MODEL + "formula = 'Age - 1'", "intercept"),
        (MODEL + "formula = 'Age:Makeham'", "joins two"),
        (MODEL + "formula = 'Scale * sex'\nlaws = ['perks']", "no parameter of perks"),
        (MODEL + "formula = 'Age + year + birth_cohort'", "unidentifiable"),
        (MODEL + "laws = ['perks']\nselected = 'beard'", "not in laws"),
        (MODEL + "baselines = { region = 'x' }", "not a category in the formula"),
        (MODEL + "[[models]]\nname = 'M'", "appears twice"),
    ],
)
def test_a_fault_names_the_file_key_and_remedy(study, settings, message):
    with pytest.raises(InputError, match=rf"study\.toml: .*{message}"):
        load_configuration(study.configure(settings))


@pytest.mark.parametrize("name", ["../up", "a/b", "", ".hidden", "end."])
def test_a_name_cannot_leave_the_store(study, name):
    with pytest.raises(InputError, match="names a folder"):
        load_configuration(study.write("study.toml", f'name = "{name}"\n{EXTRACT}'))


def test_defaults_and_paths(study):
    configuration = load_configuration(study.configure(MODEL + "laws = 'all'"))
    settings = configuration.settings
    assert configuration.study_folder == study.store
    assert (settings.validation.max_rejected, settings.kaplan_meier.by) == (0.05, ["sex"])
    assert len(settings.models[0].laws) == 16
