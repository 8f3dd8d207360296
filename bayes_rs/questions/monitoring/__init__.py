"""Is this month unusual?"""
