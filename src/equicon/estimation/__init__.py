"""What every model shares: its keys, the estimation run, results, comparison and saving."""
