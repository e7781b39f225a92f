"""Run a plan with a proxy: sample its correction in rounds, and read every quantity off them."""
