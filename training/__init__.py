"""Reference residuals, and the scripts that fit them. Run each as `python -m training.NAME`."""
