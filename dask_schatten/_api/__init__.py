"""The public functions and estimators. Each checks its arguments and wires the packages below."""
