"""Will we meet the target?"""
