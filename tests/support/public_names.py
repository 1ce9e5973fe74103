"""Every name that a user may rely on, one to a line. At a release, add this module's output to released_names.txt."""

import inspect
from enum import EnumType
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np
import polars as pl
import typer
from pydantic import BaseModel

import flows
from flows.cli import app
from pipeline import api
from pipeline.settings.study import Settings
from pipeline.tables.catalogue import TABLES


def command_names(command=None, words="command lifestudy"):
    """Commands, with their arguments by position, their flags and the choices of each."""
    command = command or typer.main.get_command(app)
    yield words
    hints = get_type_hints(inspect.unwrap(command.callback)) if command.callback else {}
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for parameter in command.params:
        labels = [f"<argument {arguments.index(parameter) + 1}>"] if parameter in arguments else parameter.opts
        for label in labels:
            yield f"{words} {label}"
            yield from (f"{words} {label} {choice}" for choice in _choices(hints.get(parameter.name)))
    for name, inner in getattr(command, "commands", {}).items():
        yield from command_names(inner, f"{words} {name}")


def _choices(annotation):
    if isinstance(annotation, EnumType):
        return [member.value for member in annotation]
    inner = get_args(annotation)
    return inner if get_origin(annotation) is Literal else [choice for kind in inner for choice in _choices(kind)]


def setting_names(annotation=Settings, key=""):
    """Keys, and the words that are their values."""
    if get_origin(annotation) is Literal:
        yield from (f"setting {key} = {value}" for value in get_args(annotation))
    elif inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            inner = f"{key}.{field.alias or name}".lstrip(".")
            yield f"setting {inner}"
            yield from setting_names(field.annotation, inner)
    else:
        for member in get_args(annotation):
            yield from setting_names(member, key)


def table_names():
    for table in TABLES:
        yield f"table {table._name}"
        yield from (f"table {table._name}.{column}" for column in table.to_schema().columns)


def flow_names():
    for name in flows.__all__:
        flow = getattr(flows, name)
        yield f"flow {flow.name}"
        yield from _parameters(f"flow {name}", flow.fn)


def api_names():
    """The names in `pipeline.api`, and the attributes of what they return."""
    for name in api.__all__:
        value = getattr(api, name)
        yield f"api {name}"
        if inspect.isclass(value) and issubclass(value, Exception):
            continue
        yield from _parameters(f"api {name}", value)
    yield from (f"api ALL_LAWS {law}" for law in api.ALL_LAWS)
    for label, result in _results().items():
        yield from _parameters(f"api {label}", result)
        for name in dir(result):
            is_inherited = isinstance(result, tuple) and hasattr(tuple, name)
            if not name.startswith("_") and not is_inherited:
                yield f"api {label}.{name}"
                if inspect.isroutine(method := getattr(type(result), name, None)) and callable(method):
                    yield from _parameters(f"api {label}.{name}", getattr(result, name))


def _parameters(label, function):
    """A parameter that may be given by position must keep its position too."""
    if callable(function):
        for place, parameter in enumerate(inspect.signature(function).parameters.values(), 1):
            if parameter.kind is parameter.KEYWORD_ONLY:
                yield f"{label}({parameter.name}=)"
            elif parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{label}({place}: {parameter.name})"


def _results():
    """One of each kind of object that the interface returns."""
    random, ages = np.random.default_rng(1), np.arange(60, 100)
    lifetime = api.lifetime("gompertz", {"Intercept": -10.6, "Age": 0.1})
    spells = pl.DataFrame({"entry_age": 60.0, "exit_age": 60 + random.exponential(9, 50), "died": True})
    rates = pl.DataFrame({"age": ages, "q": lifetime.q(ages)})
    curve, amounts = api.loss_expectancy("lognormal", mean=5000, cv=2), np.arange(0, 30_001, 2500)
    fit = api.fit_expectancy("extended_rf2", amounts, curve(amounts))
    field = api.expectancy_field(random.exponential(100, 5000), random.exponential(900, 5000))
    return {
        "Lifetime": lifetime,
        "Gompertz": api.Gompertz(-10.6, 0.1),
        "FittedModel": api.fit_laws(spells, laws=["exponential"]),
        "GroupedResults": api.fit_rates(rates, laws=["gompertz"], q="q", loss="least_squares"),
        "StandardTable": api.standard_table("soa:2581"),
        "LifeTable": api.life_table(ages, rates["q"]),
        "PiecewiseLinear": api.PiecewiseLinear([0, 1], [9, 9.5], 0),
        "Rational": fit.function,
        "Rational.limited()": fit.function.limited(50_000),
        "check_expectancy()": api.check_expectancy(lambda time: time**2 + 1),
        "loss_expectancy()": curve,
        "fit_expectancy()": fit,
        "expectancy_field()": field,
        "expectancy_field().u": field.u,
    }


KINDS = {"command": command_names, "setting": setting_names, "table": table_names, "api": api_names, "flow": flow_names}

if __name__ == "__main__":
    print(*sorted({name for names in KINDS.values() for name in names()}), sep="\n")
