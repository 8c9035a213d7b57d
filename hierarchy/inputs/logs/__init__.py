"""Reading a log of stops.

Start with `read`. `headings` says which column is which, and `body` holds their cells. `stamps`
reads dates and times of day, with `days` for the dates' spellings, and `spans` makes starts and
ends of them. `states` finds the stops in a log that also records running.
"""
