"""Every public parameter is documented, and `help()` and editors can show it."""

import inspect
import pydoc
import re

import pytest

from safe_acrobot import agents, wrappers
from safe_acrobot.acrobot.env import SafeAcrobotEnv
from safe_acrobot.acrobot.vector_env import SafeAcrobotVectorEnv
from safe_acrobot.agents import exact, settings
from safe_acrobot.agents.policies import MlpPolicy
from safe_acrobot.agents.report import LimitReport, MemberReport
from safe_acrobot.navigation.env import NavigationEnv
from safe_acrobot.navigation.vector_env import NavigationVectorEnv
from safe_acrobot.velocity.env import VelocityEnv
from safe_acrobot.velocity.vector_env import VelocityVectorEnv

PUBLIC = [getattr(package, name) for package in (agents, wrappers, exact) for name in package.__all__]
PUBLIC += [LimitReport, MemberReport, MlpPolicy]
PUBLIC += [
    SafeAcrobotEnv,
    SafeAcrobotVectorEnv,
    VelocityEnv,
    VelocityVectorEnv,
    NavigationEnv,
    NavigationVectorEnv,
]


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("safe_acrobot")


def parameters_of(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def follows_a_base_class(cls, name):
    """Whether a method has the parameters of SB3's or Gymnasium's, whose docs then cover it."""
    inherited = [getattr(base, name) for base in cls.__mro__ if not is_ours(base) and hasattr(base, name)]
    is_rewritten = name in ("learn", "save", "load", "set_env")
    return bool(inherited) and not is_rewritten


def signatures(value):
    """The name, docstring and parameters of a function, or of a class's constructor and public methods."""
    if not inspect.isclass(value):
        yield value.__name__, value.__doc__, parameters_of(value)
        return
    yield value.__name__, value.__doc__, parameters_of(value.__init__) if is_ours(value.__init__) else []
    for name, method in inspect.getmembers(value, inspect.isroutine):
        if is_ours(method) and not name.startswith("_") and not follows_a_base_class(value, name):
            yield f"{value.__name__}.{name}", inspect.getdoc(method), parameters_of(method)


@pytest.mark.parametrize("value", PUBLIC, ids=lambda value: value.__name__)
def test_the_docstrings_describe_exactly_the_parameters(value):
    for name, docstring, parameters in signatures(value):
        assert docstring, name
        assert re.findall(r":param (\w+): (?!None$)\S", docstring, re.MULTILINE) == parameters, name


@pytest.mark.parametrize(
    ("cls", "fields", "keywords"),
    [
        (agents.ARCPO, settings.ARCPOSettings.model_fields, settings.ARCPOKeywords),
        (agents.OffPolicyARCPO, settings.OffPolicySettings.model_fields, settings.OffPolicyKeywords),
        (agents.ARCPOCallback, settings.DualSettings.model_fields, settings.DualKeywords),
    ],
)
def test_help_and_editors_show_the_keywords_behind_settings(cls, fields, keywords):
    text = pydoc.render_doc(cls, renderer=pydoc.plaintext)
    assert keywords.__annotations__.keys() == fields.keys()
    for name, field in fields.items():
        assert f"{name}={field.default!r}" in text
        assert f":param {name}: {field.description.split()[0]}" in text
