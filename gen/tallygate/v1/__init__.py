"""Generated from proto/tallygate/v1 by `make gen`."""
