"""The evidence about a policy, and the bounds that judge it."""

from safe_acrobot.agents.report.report import MemberReport, Report

__all__ = ["MemberReport", "Report"]
