"""Ways to choose the next trial point. Each is a `Method` for `iteration/loop.py`, or uses one."""
