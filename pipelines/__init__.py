"""The command line: configs, terminal output, cluster set-up, reports and experiments."""
