"""Read other tools' formats, and copy them into layers."""
