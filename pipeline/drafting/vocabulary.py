"""The names and words that extracts commonly use. Headers are compared as bare lower-case letters and digits."""

_ID = "(id|no|nr|nbr|num|number|ref|reference|key)"
_DATE = "(date|dat|dt|on)"


def _date_of(events: str) -> str:
    return f"({events}){_DATE}|{_DATE}(of)?({events})"


# In the order in which fields choose. Personal fields are first, so that none is taken for one that results show.
HEADERS = {
    "birth_date": f"dob|birth(day)?|born|{_date_of('birth|born|b')}|naissance|geburt",
    "national_id": f"ssn|nino|sin|nin|(national|nationalinsurance|natins|ni|socsec|socialsecurity|tax|nhs){_ID}",
    "forename": "(fore|first|given|christian|f)names?|prenom|vorname",
    "surname": "(sur|last|family|l)name|nom|nachname",
    "postcode": "post(al)?code|zip(code)?|codepostal|plz",
    "death_date": f"dod|died|death|{_date_of('death|died|deceased')}",
    "exit_date": f"exit|dox|{_date_of('exit|end|term|termination|terminated|leaving|left|cease|cessation|off|status')}",
    "entry_date": f"entry|doe|{_date_of('entry|start|commencement|commence|commenced|inception|effective|joining')}"
    f"|{_date_of('join|joined|retirement')}|commenced|commencement|inception|joined",
    "issue_date": f"issued|{_date_of('issue|issued')}",
    "exit_age": "(exit|end|stop)age|age(at)?(exit|end|out)|exit|stop",
    "entry_age": "(entry|start)age|age(at)?(entry|start|in)|entry|enter|start",
    "issue_age": "issueage|age(at)?issue|age",
    "duration": "duration|followup|futime|time",
    "sex": "sex|gender|sexe|geschlecht",
    "status": "status|statut|exit(stat|reason|type|code|mode)|(reason|mode)(for|of)?(exit|leaving)|event|dead|died"
    "|death|deceased|cens|censor|censored|stat",
    "cause": "cause(of)?death|deathcause",
    "client_id": f"(client|customer|cust|person|life|insured|holder){_ID}",
    "policy_id": f"(policy|pol|contract|certificate|cert|member|annuity|record|rec|unique){_ID}|policy|contract|id|ref",
    "amount": "amount|amt|sum(as|in)sured|face(amount|value)?|(annual)?(pension|annuity|benefit)|premium",
}

# The status, where no column has a plainer name for it.
TERMINATION_CAUSES = "(cause|reason)(for|of)?termination|termination(cause|reason|type|code)"
# The day, or the year, to which a whole file is made up.
FILE_DATES = f"as(at|of){_DATE}?|{_date_of('valuation|val|extract|extraction|snapshot|census')}"
FILE_YEARS = "(observation|valuation|calendar|reporting|extract|snapshot|census)year"
# What tells apart the rows of one policy number.
ID_SUFFIXES = f"(segment|seg|suffix|rider|coverage|tranche|role){_ID}?"
# Words in the name of a file.
DEATH_FILES = "death|dead|died|deceased"
EXIT_FILES = f"{DEATH_FILES}|exit|leaver|lapse|termination"

# The keys of a cell, each with its names from the likeliest to the least.
CELL_KEYS = {
    "age": (
        "(attained|att)age|ageattained",
        "ages?(x|group|grp|band|range|class|years)?|age(last|nearest)(birthday)?|x|alter|edad",
        "age(from|start|low|lower|min)|(from|start|lower|min)age",
    ),
    "age_width": ("agewidth",),
    "year": ("(observation|obs|calendar|cal|study|exposure|experience)(year|yr)", "year|yr|annee|jahr|period"),
    "sex": (HEADERS["sex"],),
    "duration": ("duration|dur|(policy|pol)(year|yr|duration)",),
    "issue_age": ("(issue|iss|entry)age|age(at)?(issue|entry)",),
}

# A column about one of these is not about the insured life or its cover.
OTHER_SUBJECTS = "spouse|partner|beneficiary|dependant|dependent|agent|broker|marital|smok|employment|tax(status|code)"

SEX_WORDS = ("m", "f", "male", "female")
STATUS_WORDS = (
    *("active", "alive", "in force", "in_force", "inforce", "in-force", "in payment", "current", "censored"),
    *("dead", "death", "died", "deceased", "lapse", "lapsed", "surrender", "surrendered", "withdrawn", "withdrawal"),
    *("matured", "maturity", "expired", "expiry", "cancelled", "terminated", "transferred", "retired", "paid up"),
)
# These are nobody's name, however rare they are in a file.
PLAIN_WORDS = (*SEX_WORDS, *STATUS_WORDS, "true", "false", "yes", "other", "unknown", "null", "none", "n/a")

# Any of these marks the header line among title lines.
USUAL_HEADERS = (
    *("dob", "d.o.b.", "date_of_birth", "birthdate", "gender", "first_name", "last_name", "given_name", "zip"),
    *("policy", "policy_no", "policy_no.", "policy_number", "member_id", "id", "start_date", "end_date"),
    *("date_of_death", "date_of_entry", "date_of_exit", "commencement_date", "sum_assured", "pension", "age"),
    *("attained_age", "age_group", "age_band", "year", "deaths", "exposure"),
)
