"""Families of random problems, so that an estimator meets some that it was not tuned on."""
