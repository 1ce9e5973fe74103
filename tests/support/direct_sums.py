"""Present values summed payment by payment, with none of the product's code."""

import numpy as np

YEARS = 400
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(60)


def survival_of(first_age, q, fractional="uniform"):
    """l(age). Unless the last rate is 1, its force holds in its year and for ever."""
    q = np.asarray(q, dtype=float)
    rates = np.append(q, np.full(2 * YEARS, q[-1]))
    whole = np.append(1, np.cumprod(1 - rates))

    def alive(age):
        year, part = np.divmod(np.round(np.asarray(age, dtype=float) - first_age, 13), 1)
        year = year.astype(int)
        rate = rates[year]
        with np.errstate(all="ignore"):
            within = {
                "uniform": 1 - part * rate,
                "constant_force": (1 - rate) ** part,
                "balducci": np.where(part > 0, 1 - part * rate / (1 - (1 - part) * rate), 1),
            }
        return whole[year] * np.where((year >= q.size - 1) & (q[-1] < 1), within["constant_force"], within[fractional])

    return alive


def annuity(paying, interest, timing, term=None, deferred=0, escalation=0.0, corner=0.5):
    """`paying(t)` is the chance that a payment at time t is made. It is smooth but at whole times, and at `corner`."""
    if timing == "continuous":
        times = np.append(corner * (_NODES + 1) / 2, corner + (1 - corner) * (_NODES + 1) / 2)
        amounts = np.append(corner * _WEIGHTS / 2, (1 - corner) * _WEIGHTS / 2)
    else:
        each = {"annual": 1, "monthly": 12}[timing]
        times, amounts = np.arange(each) / each, 1 / each
    year = np.arange(term or YEARS)[:, None]
    when = deferred + year + times
    return float((amounts * (1 + escalation) ** year * (1 + interest) ** -when * paying(when)).sum())


def assurance(alive, interest, timing, term=None, deferred=0):
    """Paid at the end of the year or month of death, or at once: which is the limit as the periods shorten."""

    def at_end_of(periods):
        when = deferred + np.arange((term or 150) * periods + 1) / periods
        return -np.diff(alive(when)) @ (1 + interest) ** -when[1:]

    if timing != "continuous":
        return at_end_of({"annual": 1, "monthly": 12}[timing])
    # Richardson's extrapolation to periods of no length.
    values = np.array([at_end_of(periods) for periods in (24, 48, 96, 192, 384)])
    for order in range(1, 5):
        values = (2**order * values[1:] - values[:-1]) / (2**order - 1)
    return values.item()
