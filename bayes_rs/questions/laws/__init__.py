"""Did the law work?"""
