"""Files as people really have them, read into tidy tables. `table` has the steps in order."""
