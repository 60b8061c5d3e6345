"""What keeps Newton's method going from a poor start: damping, restarts and continuation."""
