"""From the torch operations that a program runs to a tape of the scalars that they compute."""
