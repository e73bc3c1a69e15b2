"""Intake reads protocols and trial data. It turns bytes into checked records, or into problems that give the place and
the cause.
"""
