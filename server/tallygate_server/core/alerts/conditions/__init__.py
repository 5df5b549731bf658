"""The conditions. docs/alerts.md states the rule and the thresholds of each."""
