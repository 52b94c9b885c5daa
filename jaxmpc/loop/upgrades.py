"""What may differ between this release and the one that wrote a file, without the file being another controller's."""

# Settings that were once a number by default, and are now None.
FORMER_DEFAULTS = {"violation_price": 1e4}
# How far another default integrator, warm start or rounding may move a result: ten times the integrators' tolerance.
INTEGRATION_CHANGE = 1e-3
