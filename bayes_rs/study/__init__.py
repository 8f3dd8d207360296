"""A TOML study in, a folder of results out."""
