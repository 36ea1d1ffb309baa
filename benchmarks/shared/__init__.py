"""What every suite uses: arguments, data, models, tuning, clocks and saved results."""
