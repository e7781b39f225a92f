"""The kinds of problem, each as a job that checks its arguments and estimates its quantities."""
