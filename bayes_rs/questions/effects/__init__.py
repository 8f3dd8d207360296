"""What does a variable do?"""
