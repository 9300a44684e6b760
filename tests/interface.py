"""A pytest plugin that fails the README's run unless it uses every public name and argument.

Each public function and constructor notes the arguments of every call that a test makes and that
returns.
"""

import enum
import functools
import inspect
import sys

import pytest

import jaxopt_course as jc

NOT_USERS = "jax", "dataclasses"

used, _originals = set(), {}


def public():
    """The functions, and the classes that a user makes, by name."""
    names = {name: (jc, name) for name in jc.__all__}
    names |= {f"plot.{name}": (jc.plot, name) for name in jc.plot.__all__}
    for label, (owner, name) in names.items():
        value = getattr(owner, name)
        if inspect.isfunction(value):
            yield label, owner, name
        elif inspect.isclass(value) and not _is_made_by_the_library(value):
            yield label, value, "__new__" if issubclass(value, tuple) else "__init__"


def _is_made_by_the_library(kind):
    is_outcome = kind in (jc.Result, jc.Classification, jc.Convexity)
    return is_outcome or issubclass(kind, enum.Enum) or inspect.isabstract(kind)


def everything():
    for label, owner, name in public():
        yield label
        parameters = list(inspect.signature(getattr(owner, name)).parameters.values())
        for parameter in parameters[inspect.isclass(owner) :]:
            yield f"{label}({parameter.name})"


def _noting(label, function):
    parameters = list(inspect.signature(function).parameters.values())
    rest = {parameter.kind: parameter.name for parameter in parameters}
    names = {parameter.name for parameter in parameters}

    @functools.wraps(function)
    def call(*args, **kwargs):
        # `intervals` recognises an entry point by its identity.
        result = function(*(_originals.get(id(a), a) for a in args), **kwargs)
        if not sys._getframe(1).f_globals.get("__name__", "").startswith(NOT_USERS):
            given = [p.name for p in parameters[: len(args)] if p.kind <= p.VAR_POSITIONAL]
            given += [k if k in names else rest[inspect.Parameter.VAR_KEYWORD] for k in kwargs]
            used.update([label, *(f"{label}({name})" for name in given)])
        return result

    _originals[id(call)] = function
    return call


def _is_the_readmes_run(config):
    is_whole = config.args_source == config.ArgsSource.TESTPATHS and not config.option.keyword
    return is_whole and config.option.markexpr == "not thorough" and not config.option.collectonly


def pytest_configure():
    found = [(label, owner, name, getattr(owner, name)) for label, owner, name in public()]
    for label, owner, name, function in found:
        setattr(owner, name, _noting(label, function))


def pytest_testnodedown(node):
    used.update(getattr(node, "workeroutput", {}).get("used", ()))


def pytest_sessionfinish(session, exitstatus):
    config = session.config
    if hasattr(config, "workeroutput"):
        config.workeroutput["used"] = sorted(used)
        return
    unused = [name for name in everything() if name not in used]
    if unused and _is_the_readmes_run(config) and exitstatus <= pytest.ExitCode.TESTS_FAILED:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter.write_line(f"\nNo test of this run uses {', '.join(unused)}", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
