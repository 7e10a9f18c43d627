"""Stages, waves and tasks, and what it takes to run them and to remember that they ran."""
