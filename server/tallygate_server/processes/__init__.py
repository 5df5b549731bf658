"""The processes of a gateway, and the supervisor that keeps them running."""
