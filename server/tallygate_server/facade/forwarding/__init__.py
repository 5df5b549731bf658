"""How the facade calls its cores."""
