"""A self-contained HTML page of headings, notes, tables and figures."""

from statespace.report.page import Report

__all__ = ["Report"]
