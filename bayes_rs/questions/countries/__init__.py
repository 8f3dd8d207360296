"""How do we compare with other countries?"""
