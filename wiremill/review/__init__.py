"""Look at a reconstruction: scores, the report and the viewer."""
