"""The map in other tools' formats."""
