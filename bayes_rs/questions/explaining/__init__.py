"""Why did deaths change, and what would a plan avoid?"""
