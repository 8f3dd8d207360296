"""The bulletin: is the latest period unusual, and where will the year end?"""
