"""Where is it worst, and are neighbours alike?"""
