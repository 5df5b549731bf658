"""The admin listener: dashboard, read API and metrics. A gRPC client, like the facade.

It holds no token of its own. Each call carries the visitor's, and the core decides.
"""

# A file of this name in the data directory marks every page as showing made-up data.
DEMO_MARKER = "made-up-data"
