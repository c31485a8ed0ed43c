"""A report as one web page. The template escapes every value."""

from collections.abc import Mapping
from importlib import resources
from typing import Any

import jinja2

import safe_acrobot
from safe_acrobot.agents.report import charts, wording


def page(report: Any, curve: Any, history: Mapping[str, Any] | None) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    tests = report.scenarios or {"": report}
    history = history if history and "steps" in history else {}
    return template.render(
        report=report,
        tests=tests,
        better=[
            (scenario, name)
            for scenario, test in tests.items()
            for name, baseline in test.baselines.items()
            if wording.is_better(baseline)
        ],
        curve=curve,
        history=history,
        tags=[tag for tag in history if tag == "return" or tag.startswith("cost/")],
        charts=charts,
        wording=wording,
        version=safe_acrobot.__version__,
    )
