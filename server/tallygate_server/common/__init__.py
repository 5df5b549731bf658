"""What both ends of the gRPC connection need. Nothing here knows a protocol or a table."""
