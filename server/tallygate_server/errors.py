class OperatorError(Exception):
    """Something that the operator must mend. The message is one line and holds no secret."""
