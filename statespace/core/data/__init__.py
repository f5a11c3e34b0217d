"""Observations: one series or a panel, and their calendars."""
