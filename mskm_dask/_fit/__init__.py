"""The stage sequence that the estimator and the command line both run."""
