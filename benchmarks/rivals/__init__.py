"""The programs that Tallygate is measured beside."""
