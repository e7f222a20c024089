"""Several methods side by side, on the same held-out rows and the same test rows.

``methods`` calibrates them, ``counting`` adds up how their sets do, ``estimates`` turns those sums into means with
standard errors, ``verdict`` says which method to use, and ``report`` is what the user gets.
"""
