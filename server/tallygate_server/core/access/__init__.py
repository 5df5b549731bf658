"""Who may call what, and the gate that every call passes."""
