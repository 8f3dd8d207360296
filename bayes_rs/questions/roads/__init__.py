"""Which sites are dangerous, and what should be done at them?"""
