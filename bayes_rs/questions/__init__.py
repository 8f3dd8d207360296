"""A folder for each question, with its numbers, its `pictures` and its `words`."""
