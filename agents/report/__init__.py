"""The evidence about a policy, and the bounds that judge it."""

from safe_acrobot.agents.report.parts import LimitReport, MemberReport
from safe_acrobot.agents.report.report import LimitWarning, Report
from safe_acrobot.agents.report.sample import ObservationSample

__all__ = ["LimitReport", "LimitWarning", "MemberReport", "ObservationSample", "Report"]
