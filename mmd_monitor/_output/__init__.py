"""Where reports go: logs and figures."""
