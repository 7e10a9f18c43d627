"""Proposed cuts, and edits that make a new run from an earlier one."""
